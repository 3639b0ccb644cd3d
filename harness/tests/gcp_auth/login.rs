//! `login` and `logout`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Stdio;

use hallpass_harness::{Consent, Endpoint, Fault, Identity, KeyFormat, names};
use url::Url;

use super::{gcp_auth, owner, with_browser};
use crate::support::{Group, Run, Sandbox, harness, snapshot, wait_until};

#[test]
fn login_token_logout_token() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    let login = gcp_auth(&sandbox, "login").success();
    let link: Url = login.stderr.lines().nth(1).unwrap().parse().unwrap();
    for wanted in [
        "code_challenge_method=S256",
        "access_type=offline",
        "prompt=consent",
    ] {
        assert!(link.query().unwrap().contains(wanted), "{link}");
    }
    snapshot!(login.to_string().replace(link.as_str(), "[LINK]"), @r"
    exit: 0
    --- stderr
    Log in at this link:
    [LINK]
    Logged in as dev-a@example.com. The login is kept in a private file.
    ");
    wait_until("the page is saved", || sandbox.path("page.html").exists());
    assert!(
        sandbox
            .read("page.html")
            .contains("now acts as dev-a@example.com")
    );

    let token = gcp_auth(&sandbox, "token").line();
    assert_eq!(h.token_owner(&token).unwrap(), names::DEV_A);
    let stored = sandbox.read("hallpass/login.json");

    snapshot!(gcp_auth(&sandbox, "logout"), @r"
    exit: 0
    --- stderr
    Logged out, and cleared cached tokens.
    ");
    assert_eq!(h.refresh_tokens(names::DEV_A), [""; 0]);
    let secrets = h.issued_secrets();
    for path in sandbox
        .files("hallpass")
        .iter()
        .filter(|path| !path.ends_with("config.toml"))
    {
        assert!(
            !secrets
                .iter()
                .any(|secret| sandbox.read(path).contains(secret)),
            "{path:?}"
        );
    }
    assert!(
        gcp_auth(&sandbox, "token")
            .error()
            .contains("not authenticated")
    );
    snapshot!(gcp_auth(&sandbox, "logout"), @r"
    exit: 0
    --- stderr
    No login was stored. Cleared cached tokens.
    ");

    sandbox.write("hallpass/login.json", stored);
    snapshot!(gcp_auth(&sandbox, "token"), @r"
    exit: 1
    --- stderr
    gcp-auth: credentials expired or revoked: 400 invalid_grant (Token has been expired or revoked); run `gcp-auth login`
    ");
}

/// A `login --no-browser` that is waiting, and the link that it printed.
fn waiting_login(sandbox: &Sandbox) -> (Group, Url) {
    let mut command = sandbox.line("gcp-auth login --no-browser");
    let mut login = Group::spawn(command.stdin(Stdio::piped()).stderr(Stdio::piped()));
    let mut lines = BufReader::new(login.child.stderr.as_mut().unwrap()).lines();
    let link = lines.nth(1).unwrap().unwrap().parse().unwrap();
    (login, link)
}

fn field(url: &Url, name: &str) -> String {
    url.query_pairs()
        .find(|(key, _)| key == name)
        .unwrap()
        .1
        .into_owned()
}

fn get(url: &str) -> reqwest::blocking::Response {
    let client = reqwest::blocking::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none());
    client.build().unwrap().get(url).send().unwrap()
}

fn redirect_of(link: &Url) -> String {
    get(link.as_str()).headers()["location"]
        .to_str()
        .unwrap()
        .to_owned()
}

#[test]
fn stray_requests_and_a_wrong_state_dont_end_the_wait() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let (mut login, link) = waiting_login(&sandbox);
    let back: Url = field(&link, "redirect_uri").parse().unwrap();
    let _idle = TcpStream::connect(back.authority()).unwrap();
    for stray in [
        "favicon.ico",
        "?code=x&state=wrong",
        "?error=access_denied",
        "?code=x",
    ] {
        assert_eq!(get(&format!("{back}{stray}")).status(), 404);
    }
    assert_eq!(get(&redirect_of(&link)).status(), 200);
    assert!(login.wait().success());
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
}

#[test]
fn the_landing_page_escapes_what_it_echoes() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let (mut login, link) = waiting_login(&sandbox);
    let url = format!(
        "{}?state={}&error=<script>",
        field(&link, "redirect_uri"),
        field(&link, "state")
    );
    let page = get(&url).text().unwrap();
    assert!(
        page.contains("&lt;script&gt;") && !page.contains("<script>"),
        "{page}"
    );
    assert_eq!(login.wait().code(), Some(1));
}

#[test]
fn the_address_of_a_remote_browser_can_be_pasted() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let (mut login, link) = waiting_login(&sandbox);
    writeln!(
        login.child.stdin.as_mut().unwrap(),
        "oops\n{}",
        redirect_of(&link)
    )
    .unwrap();
    assert!(login.wait().success());
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
}

#[test]
fn a_login_that_fails_leaves_the_earlier_one() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    gcp_auth(&sandbox, "login").success();
    let last_line = |args: &str| {
        let ran = gcp_auth(&sandbox, args);
        assert_eq!(ran.code, Some(1), "{ran}");
        ran.stderr.lines().last().unwrap().to_owned()
    };
    let mut errors = vec![last_line("login --no-browser --timeout 1s")];
    errors.push(last_line(&format!(
        "login --client-id {} --client-secret wrong-secret",
        names::CLIENT_ID
    )));
    h.configure(|b| b.consent = Consent::Decline);
    errors.push(last_line("login"));
    snapshot!(errors.join("\n"), @r"
    gcp-auth: browser timed out: no answer came within [DURATION]; run `gcp-auth login` again, with --no-browser on a remote machine
    gcp-auth: Google refused the login: 401 invalid_client (Unauthorized); check the OAuth client's id and secret
    gcp-auth: cancelled: access was declined in the browser; run `gcp-auth login` again
    ");
    assert_eq!(owner(&h, &sandbox, "--force-refresh"), names::DEV_A);
}

#[test]
fn a_new_login_never_gets_the_old_ones_token() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    for who in [names::DEV_A, names::DEV_B] {
        h.configure(|b| b.browser_user = who.to_owned());
        gcp_auth(&sandbox, "login").success();
        assert_eq!(owner(&h, &sandbox, ""), who);
    }
}

#[test]
fn a_scope_that_was_unticked_is_not_granted() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    h.configure(|b| b.consent = Consent::GrantOnly(vec!["openid".into(), "email".into()]));
    gcp_auth(&sandbox, "login").success();
    snapshot!(gcp_auth(&sandbox, &format!("token --impersonate-service-account {}", names::CI)), @r"
    exit: 1
    --- stderr
    gcp-auth: scope not granted: the login doesn't cover https://www.googleapis.com/auth/cloud-platform; run `gcp-auth login` and ask for that scope, or impersonate a service account
    ");
}

#[test]
fn the_client_comes_from_a_downloaded_file_or_from_flags() {
    let h = harness();
    let flags = format!(
        "--client-id {} --client-secret {}",
        names::CLIENT_ID,
        h.client_secret()
    );
    for args in ["--client-file client.json", &flags] {
        let Some(sandbox) = with_browser(&h) else {
            return;
        };
        sandbox.write("hallpass/config.toml", "");
        sandbox.write("client.json", h.oauth_client().to_string());
        gcp_auth(&sandbox, &format!("login {args}")).success();
        assert_eq!(owner(&h, &sandbox, "--force-refresh"), names::DEV_A);
        // The next login needs no flags.
        gcp_auth(&sandbox, "login").success();
    }
}

#[test]
fn without_a_client_gclouds_login_is_adopted_and_never_revoked_or_copied() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.write("hallpass/config.toml", "");
    snapshot!(gcp_auth(&sandbox, "login"), @r#"
    exit: 1
    --- stderr
    gcp-auth: not authenticated: there is no OAuth client to log in with, and no gcloud login to adopt; run `gcloud auth login`, or create an OAuth client of the type "Desktop app" at https://console.cloud.google.com/auth/clients and pass its file with --client-file
    "#);

    sandbox
        .switch_to(&h, Identity::Developer)
        .write("hallpass/config.toml", "");
    snapshot!(gcp_auth(&sandbox, &format!("login --impersonate-service-account {}", names::CI)), @r"
    exit: 0
    --- stderr
    Logged in as dev-a@example.com. This uses the existing gcloud-adc credentials.
    Tokens will be for ci@example-project.iam.gserviceaccount.com.
    ");
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    let [refresh_token] = &h.refresh_tokens(names::DEV_A)[..] else {
        panic!("one login")
    };
    assert!(
        sandbox
            .files("hallpass")
            .iter()
            .all(|path| !sandbox.read(path).contains(refresh_token))
    );

    gcp_auth(&sandbox, "logout").success();
    assert!(h.calls_to(Endpoint::Revoke).is_empty());
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
}

#[test]
fn without_a_client_a_terminal_is_offered_gclouds_login() {
    let Some(_) = crate::support::tool("script") else {
        return;
    };
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.write("hallpass/config.toml", "");
    sandbox.write("adc.json", h.authorized_user(names::DEV_B).to_string());
    // Stands in for gcloud, whose own login needs Google's pages.
    sandbox.script(
        "gcloud",
        r#"echo "$@" >asked; cp adc.json gcloud/application_default_credentials.json"#,
    );
    let answer = |text| {
        sandbox
            .line("script -qec 'gcp-auth login' /dev/null")
            .run_with(text)
    };

    assert!(answer("n\n").stdout.contains("gcp-auth: cancelled"));
    assert!(!sandbox.path("asked").exists());
    assert!(
        answer("y\n")
            .success()
            .stdout
            .contains("Logged in as dev-b@example.com")
    );
    assert_eq!(sandbox.read("asked"), "auth login\n");
}

#[test]
fn a_flow_is_remembered_only_when_it_was_named() {
    let h = harness();
    let Some(mut sandbox) = with_browser(&h) else {
        return;
    };
    sandbox.use_credentials(&h.service_account_key(names::CI, KeyFormat::Pkcs8));
    let login = gcp_auth(&sandbox, "login").success();
    snapshot!(login.stderr.lines().last().unwrap(), @"gcp-auth: warning: the service-principal flow comes first here; log in with `--flow interactive` to override it");
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    gcp_auth(&sandbox, "login --flow interactive").success();
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
    assert_eq!(owner(&h, &sandbox, "--flow service-principal"), names::CI);
}

#[test]
fn a_rotated_refresh_token_is_kept() {
    let h = harness();
    h.configure(|b| b.rotate_refresh_tokens = true);
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    gcp_auth(&sandbox, "login").success();
    std::thread::scope(|threads| {
        for scope in ["email", "profile", "openid", "cloud-platform"] {
            let (h, sandbox) = (&h, &sandbox);
            threads.spawn(move || {
                assert_eq!(owner(h, sandbox, &format!("--scope {scope}")), names::DEV_A)
            });
        }
    });
    gcp_auth(&sandbox, "logout").success();
    assert_eq!(h.refresh_tokens(names::DEV_A), [""; 0]);
}

#[test]
fn local_state_goes_even_when_revoking_fails() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    gcp_auth(&sandbox, "login").success();
    h.fail_always(Endpoint::Revoke, Fault::Status(403));
    snapshot!(gcp_auth(&sandbox, "logout"), @r"
    exit: 1
    --- stderr
    gcp-auth: logged out here, but the refresh token may still work: http://127.0.0.1:[PORT]/revoke answered 403 invalid_request (The harness was told to fail this call); remove the app's access at https://myaccount.google.com/connections
    ");
    assert!(
        gcp_auth(&sandbox, "token")
            .error()
            .contains("not authenticated")
    );
}

/// Every later release must still read this, so never edit it.
#[test]
fn a_login_in_format_version_1_opens() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let stored = serde_json::json!({
        "version": 1,
        "flow": "interactive",
        "impersonate": format!("{},{}", names::DELEGATE, names::BEHIND_DELEGATE),
        "scopes": ["devstorage.read_only"],
        "user": {
            "id": "x",
            "email": names::DEV_A,
            "client_id": names::CLIENT_ID,
            "client_secret": h.client_secret(),
            "granted_scopes": ["https://www.googleapis.com/auth/cloud-platform"],
            "refresh_token": h.authorized_user(names::DEV_A)["refresh_token"],
        },
    });
    sandbox.write("hallpass/login.json", stored.to_string());
    let token = gcp_auth(&sandbox, "token").line();
    assert_eq!(h.token_owner(&token).unwrap(), names::BEHIND_DELEGATE);
    assert_eq!(
        h.token_scopes(&token).unwrap(),
        ["https://www.googleapis.com/auth/devstorage.read_only"]
    );
}
