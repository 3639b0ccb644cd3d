//! Every endpoint fails every client in every way. The result is a retry that succeeds or one clear
//! line, and never a stale token or another identity's.

use std::time::Duration;

use hallpass_harness::{CellOptions, Endpoint, Fault, Identity, names};

use super::clients::{self, MEMORY_CAP, TFO_MEMORY_CAP, check_each, for_each_client, with_browser};
use crate::support::{Run, Sandbox, harness};

/// Each fault, and whether it deserves a retry.
const FAULTS: [(Fault, bool); 9] = [
    (Fault::Status(429), true),
    (Fault::Status(500), true),
    (Fault::Html(502), true),
    (Fault::Disconnect, true),
    (Fault::Html(200), false),
    (Fault::CutOff, false),
    (Fault::Redirect, false),
    (Fault::Oversized, false),
    (Fault::Silence, true),
];

/// Shortens the wait for a silent server. Other faults keep the usual limit, which suits a busy machine.
fn limit_wait(sandbox: &mut Sandbox, fault: &Fault) {
    if *fault == Fault::Silence {
        sandbox.set("HALLPASS_HTTP_TIMEOUT", "6");
    }
}

#[test]
fn a_fault_ends_in_a_retry_that_succeeds_or_in_one_line() {
    let pairs = clients::ALL
        .iter()
        .copied()
        .chain(clients::tfo())
        .flat_map(|client| {
            client
                .endpoints
                .iter()
                .map(move |&endpoint| (client, endpoint))
        });
    let cases = pairs.flat_map(|(client, endpoint)| {
        FAULTS.map(|(fault, retried)| {
            (
                format!("{}: {endpoint:?} {fault:?}", client.name),
                (client, endpoint, fault, retried),
            )
        })
    });
    check_each(cases, |(client, endpoint, fault, retried)| {
        let mut scene = client.scene();
        limit_wait(&mut scene.sandbox, &fault);
        scene.harness.fail_always(endpoint, fault.clone());
        let cap = match client.name {
            "tfo" => TFO_MEMORY_CAP,
            _ => MEMORY_CAP,
        };
        let line = scene.run_under(cap).error();
        assert!(
            line.contains("127.0.0.1") && line.contains("; ") && line.len() < 500,
            "{line}"
        );
        assert!(scene.harness.calls_to(endpoint).len() <= 8);
        assert!(
            scene.harness.calls_to(Endpoint::Unknown).is_empty(),
            "a redirect was followed"
        );

        // The failure left nothing behind that spoils the next run, except that the helper
        // remembers an outage for a minute. Its own tests check that it then forgets.
        if client.name.starts_with("the helper") {
            scene.clear_cache();
        }
        scene.harness.clear_faults();
        scene.harness.fail(endpoint, fault, retried.into());
        scene.token(scene.run());
    });
}

#[test]
fn a_token_that_is_running_out_is_not_served_when_its_issuer_refuses() {
    for_each_client(|client| {
        let ttl = Duration::from_secs(50);
        let scene = client.scene_with(&CellOptions::default().token_ttl(ttl));
        scene.harness.configure(|b| b.token_ttl = Some(ttl));
        scene.token(scene.run());
        for &endpoint in client.endpoints {
            scene.harness.fail_always(endpoint, Fault::Status(400));
        }
        scene.run().error();
    });
}

#[test]
fn a_retry_after_past_the_deadline_is_reported_and_not_waited_for() {
    for_each_client(|client| {
        let (scene, endpoint) = (client.scene(), client.endpoints[0]);
        scene.harness.fail(endpoint, Fault::RetryAfter(3600), 1);
        let line = scene.run().error();
        assert!(line.contains("429"), "{line}");
    });
}

#[test]
fn a_login_that_fails_keeps_the_one_before_and_a_logout_always_ends_it() {
    if with_browser(&harness()).is_none() {
        return;
    }
    check_each(
        FAULTS.map(|(fault, _)| (format!("{fault:?}"), fault)),
        |fault| {
            let h = harness();
            let mut s = with_browser(&h).unwrap();
            s.line("gcp-auth login").run().success();
            limit_wait(&mut s, &fault);
            h.configure(|b| b.browser_user = names::DEV_B.into());
            h.fail_always(Endpoint::Token, fault.clone());
            let ran = s.line("gcp-auth login").run();
            assert!(
                ran.code == Some(1) && ran.stderr.lines().last().unwrap().starts_with("gcp-auth: "),
                "{ran}"
            );
            h.clear_faults();
            assert_eq!(
                h.token_owner(&s.line("gcp-auth token --force-refresh").run().line())
                    .unwrap(),
                names::DEV_A
            );

            h.fail_always(Endpoint::Revoke, fault);
            let ran = s.line("gcp-auth logout").run();
            assert!(
                ran.code == Some(1) || h.refresh_tokens(names::DEV_A).is_empty(),
                "the login still works, unreported: {ran}"
            );
            assert!(
                s.line("gcp-auth token")
                    .run()
                    .error()
                    .contains("not authenticated")
            );
        },
    );
}

#[test]
fn status_never_shows_a_broken_reply_as_an_identity() {
    let endpoints = [Endpoint::Tokeninfo, Endpoint::Userinfo, Endpoint::Metadata];
    let cases = endpoints
        .into_iter()
        .flat_map(|at| FAULTS.map(|(fault, _)| (format!("{at:?} {fault:?}"), (at, fault))));
    check_each(cases, |(endpoint, fault)| {
        let h = harness();
        let (identity, flow, email) = match endpoint {
            // A client can't detect that a plain text reply was truncated if the reply looks
            // complete.
            Endpoint::Metadata if fault == Fault::CutOff => return,
            Endpoint::Metadata => (Identity::Vm, "metadata", names::VM),
            _ => (Identity::Developer, "gcloud-adc", names::DEV_A),
        };
        let mut s = Sandbox::new(&h, identity);
        limit_wait(&mut s, &fault);
        h.fail_always(endpoint, fault);
        let ran = s.line("gcp-auth status -o json --flow").arg(flow).run();
        if ran.code != Some(0) {
            ran.error();
            return;
        }
        let shown = ran.stdout.contains(email) || ran.stdout.contains(r#""email": null"#);
        assert!(shown && !ran.stdout.contains('<'), "{ran}");
    });
}
