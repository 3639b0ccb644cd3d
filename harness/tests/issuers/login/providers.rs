//! Providers that are stricter or plainer than the usual one. Each test turns on one of the
//! differences that `provider.mjs` lists.

use serde_json::{Value, json};

use super::company::{Cell, Provider, Waiting};
use super::{helper, last_words, logins, not_renewed, renewed};
use crate::support::gate::{now, payload, with};
use crate::support::{Ran, Run, Sandbox, closed_port, snapshot};

/// A cell whose developers log in with `client`, with `keys` added to their entry.
fn cell(provider: &Provider, client: &str, keys: &str) -> Cell {
    let rule = provider.rule().replace("bazel-cache", client) + keys;
    Cell::start(&rule, &format!("grpc://{}", closed_port()))
}

/// Runs `login --device`, and has the machine's person confirm the code with curl.
fn log_in_by_code(machine: &Sandbox) -> Ran {
    let login = Waiting::start(machine.line("bazel-credhelper login --device"), machine);
    machine
        .command("confirm-code")
        .arg(&login.link)
        .run()
        .success();
    login.finish()
}

fn record(machine: &Sandbox) -> Value {
    serde_json::from_str(&machine.read(&logins(machine)[0])).unwrap()
}

#[test]
fn a_device_login_proves_its_code_with_pkce() {
    let Some(provider) = Provider::start() else {
        return;
    };
    provider.home.write("device-pkce", "");
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    log_in_by_code(&machine).success();
    assert_eq!(payload(&renewed(&machine))["sub"], "dev-a");
    assert!(provider.events().contains(&"pkce_verified".to_owned()));
}

#[test]
fn a_renewal_asks_for_an_id_token_or_falls_back_on_the_first() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    provider.home.write("id-token", "if-asked");
    let said = last_words(&helper(&machine, "login"));
    assert!(said.starts_with("0 Logged in as"), "{said}");
    assert_eq!(record(&machine)["first_id_token"], Value::Null);
    renewed(&machine);

    provider.home.write("id-token", "never");
    let said = last_words(&helper(&machine, "login"));
    assert!(
        said.starts_with("0 warning: ") && said.contains("so this login ends at 20"),
        "{said}"
    );
    assert_eq!(payload(&renewed(&machine))["sub"], "dev-a");

    let whole = record(&machine);
    let first = payload(whole["first_id_token"].as_str().unwrap());
    let expired = cell.key.sign(&with(first, json!({"exp": now()})));
    let save = |changes| {
        let changed = with(record(&machine), changes);
        machine.write(&logins(&machine)[0], changed.to_string());
    };
    save(json!({"first_id_token": expired}));
    snapshot!(not_renewed(&machine), @"bazel-credhelper: your login at http://127.0.0.1:[PORT] has expired, and renewing it gave no new ID token; run `bazel-credhelper login http://127.0.0.1:[PORT]`");

    // The login's first ID token is no longer used once the provider has removed the person.
    save(json!({"first_id_token": whole["first_id_token"]}));
    renewed(&machine);
    provider.home.write("removed", "dev-a");
    assert!(not_renewed(&machine).contains("has expired or was revoked"));
}

#[test]
fn a_login_renews_where_no_scope_may_be_sent_and_from_an_earlier_releases_file() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    helper(&machine, "login").success();
    let current = record(&machine);
    let added = json!({"renewal_scopes": null, "uses_basic_auth": null});
    machine.write(&logins(&machine)[0], with(current, added).to_string());
    renewed(&machine);

    provider.home.write("no-refresh-scope", "");
    helper(&machine, "login").success();
    assert!(provider.events().contains(&"invalid_request".to_owned()));
    renewed(&machine);
    assert_eq!(provider.events(), ["refresh_token"]);
}

#[test]
fn a_native_clients_secret_goes_with_every_request() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let without = cell(&provider, "with-secret", "");
    snapshot!(last_words(&helper(&without.machine("dev-a"), "login")), @"1 bazel-credhelper: http://127.0.0.1:[PORT] refused the login: 401 invalid_client (client authentication failed); ask the cell's owners to check `login_client_id` and `login_client_secret`");

    let cell = cell(
        &provider,
        "with-secret",
        "login_client_secret = 'not: so+secret'",
    );
    for method in ["client_secret_post", "client_secret_basic"] {
        provider.home.write("secret-method", method);
        let machine = cell.machine("dev-a");
        let by_browser = helper(&machine, "login").success();
        assert!(!by_browser.stderr.contains("secret'"));
        log_in_by_code(&machine).success();
        renewed(&machine);
        helper(&machine, "logout").success();
        assert_eq!(provider.events().pop().unwrap(), "revoked");
    }
}

#[test]
fn a_refused_prompt_or_scope_names_the_key_that_mends_it() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let log_in = |client, keys, arguments| {
        let cell = cell(&provider, client, keys);
        last_words(&helper(&cell.machine("dev-a"), arguments))
    };
    let scopes = "subjects = ['dev-a']\nlogin_scopes = ['openid', 'email', 'offline_access']";
    let mut said = vec![
        log_in("no-groups", "", "login"),
        log_in("no-groups", "", "login --device"),
        log_in("no-groups", scopes, "login"),
    ];
    provider.home.write("no-prompt", "");
    said.extend([
        log_in("bazel-cache", "", "login"),
        log_in("bazel-cache", "login_prompt = ''", "login"),
    ]);
    snapshot!(said.join("\n"), @r#"
    1 bazel-credhelper: http://127.0.0.1:[PORT] refused the login: invalid_scope (requested scope is not allowed); ask the cell's owners to list only scopes that the provider allows in `login_scopes`
    1 bazel-credhelper: http://127.0.0.1:[PORT] refused the login: 400 invalid_scope (requested scope is not allowed); ask the cell's owners to list only scopes that the provider allows in `login_scopes`
    0 Logged in as dev-a@example.com. The login is kept in a private file.
    1 bazel-credhelper: http://127.0.0.1:[PORT] refused the login: invalid_request (unsupported prompt value requested); ask the cell's owners to set `login_prompt`, to "" if the provider takes none
    0 Logged in as dev-a@example.com. The login is kept in a private file.
    "#);
}
