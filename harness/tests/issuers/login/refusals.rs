//! Logins that need more from the person, or that must not be kept.

use std::io::Write;

use super::company::{Cell, Provider, Waiting};
use super::{helper, last_words, logins};
use crate::support::{Run, Sandbox, closed_port, snapshot};
use crate::token;

fn cell_with(rules: &str) -> Cell {
    Cell::start(rules, &format!("grpc://{}", closed_port()))
}

#[test]
fn a_login_that_cant_start_or_cant_serve_says_why() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let no_offer = cell_with(&provider.rule().replace("login_client_id", "audience"));
    let unset = Sandbox::empty();
    let several = Sandbox::empty();
    let route = |host: &str, cell: &Cell| {
        let url = cell.url();
        format!("[[routes]]\nhost = '{host}'\nsource = 'cell'\nexchange_url = '{url}'\n")
    };
    several.write(
        ".hallpass.toml",
        route("a.example", &cell) + &route("b.example", &no_offer),
    );
    let mut asleep = cell.machine("dev-a");
    asleep.set("BROWSER", "true");
    let mut scripted = cell.machine("dev-a");
    scripted.set("GF_REAPI_ID_TOKEN_COMMAND", "true");
    let said = [
        helper(&unset, "login"),
        helper(&unset, "login ftp://127.0.0.1"),
        helper(&unset, &format!("login grpc://{}", no_offer.gate.address)),
        helper(&several, "login"),
        helper(&asleep, "login --timeout 1"),
        helper(&asleep, "login --device --timeout 1s"),
        helper(&cell.machine("seller"), "login"),
        helper(&scripted, "login"),
        helper(&scripted, "logout"),
    ];
    snapshot!(said.each_ref().map(last_words).join("\n"), @r"
    1 bazel-credhelper: no cell is configured here; name yours, as in `bazel-credhelper login https://cache.example.com`
    1 bazel-credhelper: the URI is not for HTTP or gRPC; expected https://HOST/PATH
    1 bazel-credhelper: the gate at http://127.0.0.1:[PORT] offers no login; run `gcp-auth login` if it takes Google's accounts, or ask its owners to set `login_client_id`
    1 bazel-credhelper: this workspace has several cells, http://127.0.0.1:[PORT] and http://127.0.0.1:[PORT]; name yours, as in `bazel-credhelper login https://cache.example.com`
    1 bazel-credhelper: browser timed out: no answer came within [DURATION]; run `bazel-credhelper login http://127.0.0.1:[PORT]` again, with --no-browser on a remote machine
    1 bazel-credhelper: browser timed out: the code wasn't confirmed in time; run `bazel-credhelper login http://127.0.0.1:[PORT] --device` again
    1 bazel-credhelper: the cell refused your login at http://127.0.0.1:[PORT]: 403 access_denied (this account is not listed by its `groups`; log in with your work account, or add it to the gate's [[exchange.developers]]); check the exchange URL and the tenant, or ask the cell's owners for access
    0 warning: builds here won't use this login, since another source comes first: the ID token command's token, exchanged at http://127.0.0.1:[PORT]
    0 note: builds here still have a source of tokens for http://127.0.0.1:[PORT]: the ID token command's token, exchanged at http://127.0.0.1:[PORT]
    ");
    assert!(logins(&asleep).is_empty());
}

#[test]
fn the_gate_chooses_the_redirect_the_prompt_and_the_scopes() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let log_in = |scopes: &str| {
        let cell = cell_with(&format!(
            "{}login_redirect_uri = 'http://localhost/callback'\n\
             login_prompt = 'login consent'\nlogin_scopes = [{scopes}]",
            provider.rule()
        ));
        helper(&cell.machine("dev-a"), "login")
    };
    let said = log_in("'openid', 'offline_access', 'groups'")
        .success()
        .stderr;
    for part in [
        "redirect_uri=http%3A%2F%2Flocalhost%3A",
        "%2Fcallback&scope=openid+offline_access+groups&",
        "&prompt=login+consent\n",
        "Logged in as dev-a. ",
    ] {
        assert!(said.contains(part), "{said}");
    }
    snapshot!(last_words(&log_in("'openid', 'groups'")), @"1 bazel-credhelper: http://127.0.0.1:[PORT] gave no refresh token; allow this client the refresh grant and the scope `offline_access`");
}

#[test]
fn the_address_that_a_far_browser_ends_at_can_be_pasted() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    let command = machine.line("bazel-credhelper login --no-browser");
    let mut login = Waiting::start(command, &machine);
    // Simulate a browser on another machine, where nothing listens on the loopback port.
    let port = login.link.split("127.0.0.1%3A").nth(1).unwrap();
    let port = port.split('%').next().unwrap();
    let detour = format!("connect-to = 127.0.0.1:{port}:{}", closed_port());
    machine.write(".curlrc", detour);
    let address = machine.command("browser").arg(&login.link).run().stdout;
    assert!(logins(&machine).is_empty());

    let stdin = login.process.child.stdin.as_mut().unwrap();
    writeln!(stdin, "{address}").unwrap();
    login.finish().success();
    token(&machine);
}

#[test]
fn a_declined_code_or_another_providers_answer_leaves_no_login() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let copy = format!("{}/copy", provider.issuer);
    let cell = cell_with(&(provider.rule() + &provider.rule().replace(&provider.issuer, &copy)));
    let machine = cell.machine("dev-a");
    let by_code = |issuer: &str, person| {
        let line = format!("bazel-credhelper login --device --issuer {issuer}");
        let login = Waiting::start(machine.line(&line), &machine);
        login.in_chromium(person)?;
        Some(login.finish())
    };
    let Some(declined) = by_code(&provider.issuer, "nobody") else {
        return;
    };
    let said = [
        declined,
        helper(&machine, "login"),
        helper(&machine, &format!("login --issuer {copy}")),
        by_code(&copy, "dev-a").unwrap(),
    ];
    snapshot!(said.each_ref().map(last_words).join("\n"), @r"
    1 bazel-credhelper: cancelled: access was declined in the browser; run `bazel-credhelper login http://127.0.0.1:[PORT] --device` again
    1 bazel-credhelper: the gate at http://127.0.0.1:[PORT] takes logins from http://127.0.0.1:[PORT] and http://127.0.0.1:[PORT]/copy; name yours with --issuer
    1 bazel-credhelper: the browser came back from another provider than http://127.0.0.1:[PORT]/copy; check the URL that you are logging in to
    1 bazel-credhelper: the login at http://127.0.0.1:[PORT]/copy gave an ID token from another issuer; ask the cell's owners to check the `issuer` in [[exchange.developers]]
    ");
    assert!(logins(&machine).is_empty());
    assert_eq!(cell.gate.stop(), 0);
}
