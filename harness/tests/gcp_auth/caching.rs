//! When a token is minted, and what a cache hit costs.

use std::os::unix::fs::PermissionsExt;

use hallpass_harness::{Endpoint, Fault, Identity, names};

use super::{gcp_auth, owner, with_file};
use crate::support::{Run, Sandbox, harness, tool, wrapped};

#[test]
fn a_token_is_minted_only_when_the_cached_one_wont_do() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let mints = |args: &str| {
        h.clear_calls();
        gcp_auth(&sandbox, &format!("token {args}")).success();
        h.calls().len()
    };
    assert_eq!(mints(""), 1);
    assert_eq!(mints(""), 0);
    assert_eq!(mints("--min-valid-for 30m"), 0);
    assert_eq!(mints("--min-valid-for 2h"), 1);
    assert_eq!(mints("--force-refresh"), 1);
    assert_eq!(mints("--scope email --scope cloud-platform"), 1);
    assert_eq!(
        mints("--scope https://www.googleapis.com/auth/cloud-platform --scope email"),
        0
    );
}

#[test]
fn another_identity_in_the_same_home_gets_its_own_token() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    let impersonate = format!("--impersonate-service-account {}", names::TERRAFORM);
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
    assert_eq!(owner(&h, &sandbox, &impersonate), names::TERRAFORM);
    sandbox.switch_to(&h, Identity::DeveloperC);
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_C);
    assert!(
        gcp_auth(&sandbox, &format!("token {impersonate}"))
            .error()
            .contains("impersonation denied")
    );
}

#[test]
fn a_hit_opens_no_socket_and_starts_no_thread_or_program() {
    let Some(_) = tool("strace") else { return };
    let h = harness();
    for identity in [Identity::Developer, Identity::GithubMain, Identity::Vm] {
        let sandbox = Sandbox::new(&h, identity);
        let command = sandbox.line(&format!(
            "gcp-auth token --impersonate-service-account {}",
            names::TERRAFORM
        ));
        let trace = || {
            wrapped(&["strace", "-f", "-o", "trace"], &command)
                .run()
                .success();
            let trace = sandbox.read("trace");
            ["socket(", "clone", "fork(", "epoll_create", "/ssl/"].map(|call| trace.contains(call))
        };
        assert!(trace()[0], "the mint must show up in the trace");
        assert_eq!(trace(), [false; 5], "{identity:?}");
    }
}

#[test]
fn everything_stored_is_private() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.unset("HALLPASS_HOME");
    gcp_auth(&sandbox, "login --flow gcloud-adc").success();
    let stored: Vec<_> = sandbox
        .files("")
        .into_iter()
        .filter(|p| {
            !p.starts_with(sandbox.path("hallpass")) && !p.starts_with(sandbox.path("gcloud"))
        })
        .collect();
    assert!(
        stored
            .iter()
            .any(|path| path.ends_with("hallpass/login.json")),
        "{stored:?}"
    );
    for path in stored {
        let modes = [&path, path.parent().unwrap()]
            .map(|p| p.metadata().unwrap().permissions().mode() & 0o777);
        assert_eq!(modes, [0o600, 0o700], "{path:?}");
    }
}

#[test]
fn a_503_is_retried() {
    let h = harness();
    h.fail(Endpoint::Token, Fault::Status(503), 1);
    assert_eq!(
        owner(&h, &Sandbox::new(&h, Identity::Developer), ""),
        names::DEV_A
    );
    assert_eq!(
        h.calls().iter().map(|call| call.status).collect::<Vec<_>>(),
        [503, 200]
    );
}

#[test]
fn a_files_rotated_refresh_token_is_followed_without_touching_the_file() {
    let h = harness();
    h.configure(|b| b.rotate_refresh_tokens = true);
    let sandbox = with_file(&h, &h.authorized_user(names::DEV_A));
    let before = sandbox.read("credentials.json");
    for _ in 0..3 {
        assert_eq!(owner(&h, &sandbox, "--force-refresh"), names::DEV_A);
        gcp_auth(&sandbox, "logout").success();
    }
    assert_eq!(sandbox.read("credentials.json"), before);
    assert!(!before.contains(&h.refresh_tokens(names::DEV_A)[0]));
}
