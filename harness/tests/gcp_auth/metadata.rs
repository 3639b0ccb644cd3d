//! The metadata server's quirks.

use std::time::Duration;

use hallpass_harness::{Endpoint, Fault, Identity, names};

use super::{gcp_auth, owner};
use crate::support::{Sandbox, closed_port, harness, snapshot};

#[test]
fn a_token_with_a_minute_left_is_used_without_looping() {
    let h = harness();
    h.set_lifetime(Endpoint::MetadataToken, Duration::from_secs(60));
    let sandbox = Sandbox::new(&h, Identity::Vm);
    snapshot!(gcp_auth(&sandbox, "token --min-valid-for 5m"), @r"
    exit: 0
    --- stdout
    [ACCESS_TOKEN]
    --- stderr
    gcp-auth: warning: the issuer can't meet --min-valid-for [DURATION]: its newest token has [DURATION] left
    ");
    assert_eq!(h.calls_to(Endpoint::MetadataToken).len(), 1);
}

#[test]
fn it_is_never_reached_through_a_proxy() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Vm);
    sandbox.unset("NO_PROXY");
    for name in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"] {
        sandbox.set(name, format!("http://{}", closed_port()));
    }
    assert_eq!(owner(&h, &sandbox, ""), names::VM);
}

#[test]
fn a_new_pods_503s_are_waited_out() {
    let h = harness();
    h.fail(Endpoint::Metadata, Fault::Status(503), 1);
    h.fail(Endpoint::MetadataToken, Fault::Status(503), 4);
    assert_eq!(owner(&h, &Sandbox::new(&h, Identity::Vm), ""), names::VM);
    let statuses: Vec<_> = h.calls().iter().map(|call| call.status).collect();
    assert_eq!(statuses, [503, 503, 503, 503, 503, 200]);
}

#[test]
fn detection_gives_up_on_a_silent_server() {
    let h = harness();
    h.fail_always(Endpoint::Metadata, Fault::Silence);
    let mut sandbox = Sandbox::new(&h, Identity::Vm);
    sandbox.set("HALLPASS_HTTP_TIMEOUT", "1");
    let error = gcp_auth(&sandbox, "token").error();
    assert!(error.contains("not authenticated"), "{error}");
    assert!(h.calls_to(Endpoint::MetadataToken).is_empty());
}

#[test]
fn a_slow_server_that_a_variable_names_is_waited_for() {
    let h = harness();
    h.set_delay(Endpoint::Metadata, Duration::from_millis(1200));
    assert_eq!(owner(&h, &Sandbox::new(&h, Identity::Vm), ""), names::VM);
}

#[test]
fn only_the_probe_needs_the_flavor() {
    let h = harness();
    h.configure(|b| b.flavored_tokens = false);
    let sandbox = Sandbox::new(&h, Identity::Vm);
    assert_eq!(owner(&h, &sandbox, ""), names::VM);
    gcp_auth(&sandbox, "id-token --audience a").success();

    h.fail_always(Endpoint::Metadata, Fault::Html(200));
    let error = gcp_auth(&Sandbox::new(&h, Identity::Vm), "token").error();
    assert!(error.contains("not authenticated"), "{error}");
}
