//! A temporary failure at Google is retried, or covered by a cached token that still works.

use std::time::Duration;

use hallpass_harness::{Endpoint, Fault, Identity, KeyFormat, names};

use super::{gcp_auth, owner, with_file};
use crate::support::{Run, Sandbox, gcloud_log_in, harness, in_loopback_namespace, snapshot, tool};

/// Less than the three minutes at which a token is renewed.
const RUNNING_OUT: Duration = Duration::from_secs(170);

#[test]
fn a_400_that_means_later_is_retried() {
    let h = harness();
    let key = with_file(&h, &h.service_account_key(names::CI, KeyFormat::Pkcs8));
    for (sandbox, endpoint, expected) in [
        (
            Sandbox::new(&h, Identity::Developer),
            Endpoint::Token,
            names::DEV_A,
        ),
        (key, Endpoint::Token, names::CI),
        (Sandbox::new(&h, Identity::Pod), Endpoint::Sts, names::CI),
    ] {
        h.clear_calls();
        h.fail(endpoint, Fault::Oauth("internal_failure"), 1);
        h.fail(endpoint, Fault::Oauth("temporarily_unavailable"), 1);
        assert_eq!(owner(&h, &sandbox, ""), expected);
        assert_eq!(h.calls_to(endpoint).len(), 3);
    }
}

#[test]
fn an_expiring_token_covers_an_outage_unless_a_flag_rules_it_out() {
    let h = harness();
    h.set_lifetime(Endpoint::Token, RUNNING_OUT);
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let cached = gcp_auth(&sandbox, "token").line();
    h.fail_always(Endpoint::Token, Fault::Status(503));
    let ran = gcp_auth(&sandbox, "token");
    snapshot!(ran, @r"
    exit: 0
    --- stdout
    [ACCESS_TOKEN]
    --- stderr
    warning: using a cached token that has [DURATION] left: http://127.0.0.1:[PORT]/token answered 503 temporarily_unavailable (The harness was told to fail this call)
    ");
    assert_eq!(ran.line(), cached);
    for flag in ["--min-valid-for 3m", "--force-refresh"] {
        let error = gcp_auth(&sandbox, &format!("token {flag}")).error();
        assert!(error.contains("answered 503"), "{error}");
    }
}

#[test]
fn an_expiring_token_covers_an_outage_in_every_flow() {
    for (identity, endpoint, command) in [
        (Identity::Pod, Endpoint::Iam, "token"),
        (Identity::Pod, Endpoint::Iam, "id-token --audience a"),
        (Identity::Vm, Endpoint::MetadataToken, "token"),
    ] {
        let h = harness();
        h.set_lifetime(endpoint, RUNNING_OUT);
        let sandbox = Sandbox::new(&h, identity);
        let cached = gcp_auth(&sandbox, command).line();
        // A `Retry-After` that is longer than the request's timeout ends the request at once.
        h.fail_always(endpoint, Fault::RetryAfter(600));
        let ran = gcp_auth(&sandbox, command);
        assert!(ran.stderr.contains("using a cached token"), "{ran}");
        assert_eq!(ran.line(), cached);
    }
}

#[test]
fn an_expiring_token_covers_an_outage_behind_gcloud() {
    if tool("gcloud").is_none() || !in_loopback_namespace() {
        return;
    }
    let h = harness();
    h.set_lifetime(Endpoint::Token, RUNNING_OUT);
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    gcloud_log_in(&mut sandbox, &h, names::DEV_A);
    let cached = gcp_auth(&sandbox, "token").line();
    for fault in [Fault::Status(503), Fault::Html(502), Fault::Status(429)] {
        h.clear_faults();
        h.fail_always(Endpoint::Token, fault);
        let ran = gcp_auth(&sandbox, "token");
        assert!(ran.stderr.contains("using a cached token"), "{ran}");
        assert_eq!(ran.line(), cached);
    }
}

#[test]
fn an_expiring_token_covers_an_outage_for_the_bazel_helper() {
    let h = harness();
    // The helper renews at two minutes.
    h.set_lifetime(Endpoint::Token, Duration::from_secs(115));
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let get = || {
        let request = r#"{"uri": "https://storage.googleapis.com/bucket/object"}"#;
        sandbox.line("bazel-credhelper get").run_with(request)
    };
    let cached = get().json();
    h.fail_always(Endpoint::Token, Fault::RetryAfter(600));
    let ran = get();
    assert!(ran.stderr.contains("using a cached token"), "{ran}");
    assert_eq!(ran.json()["headers"], cached["headers"]);
}

#[test]
fn a_refusal_is_no_outage() {
    let h = harness();
    h.set_lifetime(Endpoint::Token, RUNNING_OUT);
    let sandbox = Sandbox::new(&h, Identity::Developer);
    gcp_auth(&sandbox, "token").success();
    h.revoke_all(names::DEV_A);
    let error = gcp_auth(&sandbox, "token").error();
    assert!(error.contains("expired or revoked"), "{error}");
}
