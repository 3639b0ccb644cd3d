//! A cell whose certificate is from an authority that only Bazel was told about.

use hallpass_harness::{CellOptions, Identity};

use super::route;
use super::servers::Network;
use crate::support::{Authority, Sandbox, harness};
use crate::{can_write, get, token};

#[test]
fn the_exchange_trusts_the_cells_tls_certificate_and_not_another_vendors() {
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    for (lines, is_trusted) in [
        ("", false),
        ("build --tls_certificate=ca.pem", true),
        ("build --tls_certificate=encrypted.pem", false),
        (
            "build --tls_certificate=ca.pem\nbuild:a --tls_certificate=encrypted.pem",
            true,
        ),
        (
            "build:a --remote_cache=cell.example --tls_certificate ca.pem",
            true,
        ),
        (
            "build:a --remote_cache=vendor.example --tls_certificate=ca.pem",
            false,
        ),
    ] {
        let mut sandbox = Sandbox::new(&h, Identity::GithubMain);
        let network = Network::around(&mut sandbox);
        network.serve(&["cell.example"], cell.address());
        Authority::new(&sandbox, "system");
        sandbox.set("SSL_CERT_FILE", sandbox.path("system.pem"));
        route(
            &sandbox,
            "cell.example",
            "cell",
            "exchange_url = 'https://cell.example'",
        );
        sandbox.write(".bazelrc", lines);
        sandbox.write("encrypted.pem", "not a certificate");
        match is_trusted {
            true => assert!(can_write(&token(&sandbox, "https://cell.example/"))),
            false => {
                let error = get(&sandbox, "https://cell.example/").stderr;
                assert!(error.contains("is not trusted"), "{lines}: {error}");
            }
        }
    }
}
