//! The helper's recovery when the gate withdraws the key that signed its cached token.

use hallpass_harness::{CellOptions, Endpoint, Fault, Identity};
use serde_json::json;
use tonic::Code;

use super::manual::rules_under;
use super::tokens::gitlab;
use super::{ask, serve, site_with, token, token_in};
use crate::support::gate::{Gate, Site, WEB, now};
use crate::support::{Ran, Sandbox, harness, snapshot, tool, wrapped};

/// The helper's answer when its clock is `seconds` ahead.
fn later(sandbox: &Sandbox, seconds: u32) -> Ran {
    let get = sandbox.line("bazel-credhelper get");
    ask(&wrapped(&["faketime", "-f", &format!("+{seconds}")], &get))
}

fn reconfigure(site: &Site, gate: &Gate, from: &str, to: &str) {
    let config = site.sandbox.read("gate.toml");
    assert!(config.contains(from));
    site.sandbox.write("gate.toml", config.replace(from, to));
    assert!(gate.reload());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_withdrawn_keys_token_is_replaced_after_a_minute_and_a_retired_keys_is_kept() {
    let Some(_) = tool("faketime") else { return };
    let site = site_with(&rules_under("GitLab"));
    let gate = serve(&site);
    let id_token = site.key.sign(&gitlab("main", json!({})));
    let mut job = Sandbox::empty();
    job.set("GF_REAPI_EXCHANGE_URL", format!("http://{}", gate.address))
        .set("GF_REAPI_ID_TOKEN", id_token);
    let status = async |token: &str| gate.client().await.bearing(token).read(WEB).await;
    let first = token(&job);

    site.keygen("second.pem");
    let retired = "\nretired_keys = ['key.pem']";
    reconfigure(&site, &gate, "'key.pem'", &format!("'second.pem'{retired}"));
    assert_eq!(token_in(later(&job, 60)), first);
    assert_eq!(status(&first).await, Code::Ok);

    reconfigure(&site, &gate, retired, "");
    assert_eq!(status(&first).await, Code::Unauthenticated);
    let second = token_in(later(&job, 300));
    assert_eq!(status(&second).await, Code::Ok);
    assert_eq!(token_in(later(&job, 300)), second);

    // A job that can't get a new token is warned why, and still gets its cached token.
    site.keygen("third.pem");
    reconfigure(&site, &gate, "second.pem", "third.pem");
    reconfigure(&site, &gate, "\"42\"", "\"43\"");
    let ran = later(&job, 600);
    snapshot!(ran.stderr, @"warning: the cached token's key was withdrawn: the cell refused this job's OIDC token (GF_REAPI_ID_TOKEN): 403 access_denied (no rule admits a job with this `project_id`; add one to the gate's [[exchange.jobs]]); check the exchange URL and the tenant, or ask the cell's owners for access");
    assert_eq!(token_in(ran), second);
    reconfigure(&site, &gate, "\"43\"", "\"42\"");
    assert_eq!(status(&token_in(later(&job, 606))).await, Code::Ok);
}

/// Bazel's server keeps a token until `expires`, even when the gate refuses it.
#[test]
fn bazel_is_told_to_come_back_when_the_key_is_next_looked_for() {
    let Some(_) = tool("faketime") else { return };
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let job = Sandbox::new(&h, Identity::GitlabMain);
    let expires = |seconds| {
        let reply = later(&job, seconds).json();
        let time: jiff::Timestamp = reply["expires"].as_str().unwrap().parse().unwrap();
        time.as_second()
    };
    for ahead in [0, 600] {
        let due = || now() + i64::from(ahead) + 60;
        let (earliest, said, latest) = (due(), expires(ahead), due());
        assert!((earliest..=latest).contains(&said), "{ahead}");
        // A later cache hit doesn't postpone that time.
        assert_eq!(expires(ahead + 5), said);
    }
}

#[test]
fn a_hit_asks_once_a_minute_and_never_fails_for_it() {
    let Some(_) = tool("faketime") else { return };
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let job = Sandbox::new(&h, Identity::GitlabMain);
    let first = token(&job);
    assert_eq!(token(&job), first);
    assert!(h.calls_to(Endpoint::Gate).is_empty());

    let faults = [
        None,
        Some(Fault::Status(503)),
        Some(Fault::Status(404)),
        Some(Fault::Status(200)),
        Some(Fault::Html(200)),
        Some(Fault::CutOff),
        Some(Fault::Redirect),
        Some(Fault::Silence),
    ];
    for (round, fault) in (1..).zip(faults) {
        h.clear_faults();
        if let Some(fault) = fault {
            h.fail_always(Endpoint::Gate, fault);
        }
        std::thread::scope(|threads| {
            for _ in 0..4 {
                threads.spawn(|| {
                    let ran = later(&job, 120 * round);
                    assert_eq!(ran.stderr, "");
                    assert_eq!(token_in(ran), first);
                });
            }
        });
        // On a busy machine, the check's one-second timeout may pass before its request is sent.
        assert!(h.calls_to(Endpoint::Gate).len() <= round as usize);
    }
    assert!(h.calls_to(Endpoint::Gate).iter().any(|call| call.injected));
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 1);
}
