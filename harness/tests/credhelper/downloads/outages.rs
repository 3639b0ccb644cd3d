//! A service that is down is waited for once a minute, not once for each URL.

use std::time::Duration;

use hallpass_harness::{CellOptions, Endpoint, Fault, Identity};
use wiremock::Request;

use super::servers::{Mock, status};
use super::{bare, route};
use crate::support::{Run, Sandbox, harness, tool, wrapped};
use crate::{CELL, get, request};

#[test]
fn a_registrys_token_service_is_asked_for_one_repository_only() {
    for is_silent in [false, true] {
        let tokens = Mock::start(move |_: &Request| match is_silent {
            true => status(200).set_delay(Duration::from_secs(600)),
            false => status(503),
        });
        let challenge = format!("Bearer realm={}", tokens.url("/token"));
        let registry = Mock::start(move |_: &Request| {
            status(401).insert_header("www-authenticate", &*challenge)
        });
        let sandbox = bare();
        route(&sandbox, "127.0.0.1", "oci", "anonymous = true");
        let pull = |n| {
            get(
                &sandbox,
                &registry.url(&format!("/v2/tool{n}/blobs/sha256:0")),
            )
            .error()
        };
        pull(0);
        let asked = tokens.requests().len();
        for n in 1..20 {
            assert!(pull(n).ends_with("(this answer stands for a minute)"));
        }
        assert_eq!(tokens.requests().len(), asked);
    }
}

#[test]
fn an_exchange_a_login_provider_and_google_are_left_alone_for_a_minute() {
    let Some(faketime) = tool("faketime") else {
        return;
    };
    for (identity, endpoint, uri) in [
        (Identity::GithubMain, Endpoint::Exchange, CELL),
        (Identity::GithubMain, Endpoint::Github, CELL),
        (Identity::Developer, Endpoint::Token, CELL),
        (Identity::Developer, Endpoint::Token, "https://gcr.io/v2/"),
    ] {
        let h = harness();
        h.start_cell(&CellOptions::default()).unwrap();
        let sandbox = Sandbox::new(&h, identity);
        h.fail_always(endpoint, Fault::Status(503));
        get(&sandbox, uri).error();
        h.clear_faults();
        h.clear_calls();
        for _ in 0..3 {
            assert!(get(&sandbox, uri).error().contains("503"), "{endpoint:?}");
        }
        assert_eq!(h.calls_to(endpoint).len(), 0, "{endpoint:?}");

        let later = [faketime.to_str().unwrap(), "-f", "+61"];
        let helper = wrapped(&later, &sandbox.line("bazel-credhelper get"));
        assert!(helper.run_with(request(uri)).json()["headers"].is_object());
    }
}
