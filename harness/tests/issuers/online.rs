//! `bazel-credhelper explain-uri --online`, and the harness's GitLab jobs.

use hallpass_harness::{CellOptions, Endpoint, Identity};
use serde_json::json;

use super::{CELL, READS, token, verbs};
use crate::support::gate::{DATA, Key, Site, VERBS, WEB, claims, rpc, with};
use crate::support::{Ran, Run, Sandbox, harness, snapshot};

/// Runs `explain-uri --online`, and keeps only the output from `Gate:` onwards.
fn explain(sandbox: &Sandbox, arguments: &str) -> Ran {
    let line = format!("bazel-credhelper explain-uri --online {arguments}");
    let mut ran = sandbox.line(&line).run();
    let start = ran.stdout.find("Gate:").unwrap_or(ran.stdout.len());
    ran.stdout.drain(..start);
    ran
}

#[test]
fn a_gitlab_merge_request_reads_and_only_main_writes() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GitlabMain);
    assert_eq!(verbs(&token(&sandbox)), VERBS.join(" "));
    // Exchange first with the same home folder, and then again with an empty cache. A GitLab job
    // has only one OIDC token, so the gate must accept it twice.
    sandbox.switch_to(&h, Identity::GitlabMr);
    for _ in 0..2 {
        assert_eq!(verbs(&token(&sandbox)), READS);
        std::fs::remove_dir_all(sandbox.path("hallpass/cache")).unwrap();
    }
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 3);
}

#[test]
fn the_gate_says_what_a_build_here_would_be_allowed() {
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    let sandbox = Sandbox::new(&h, Identity::GitlabMr);
    let offline = format!("bazel-credhelper explain-uri {CELL}");
    sandbox.line(&offline).run().success();
    assert!(h.calls_to(Endpoint::Gate).is_empty());

    let ran = explain(&sandbox, &cell.url()).success().to_string();
    assert!(ran.contains("\"spoke-web\" (the token's tenant"), "{ran}");
    let line = |label| ran.lines().find(|line| line.starts_with(label)).unwrap();
    assert!(line("Allowed:").contains("GetActionResult"), "{ran}");
    assert!(
        ran.contains("UpdateActionResult")
            && !line("Allowed:").contains("Update")
            && line("Refused:").contains("missing scope `actioncache:Write tenant:spoke-web`"),
        "{ran}"
    );

    sandbox.write(".bazelrc", "build:remote --remote_instance_name=spoke-data");
    let ran = explain(&sandbox, CELL);
    assert!(
        ran.stdout.contains("\"spoke-data\" (from the bazelrc)")
            && ran.stdout.contains("the token is for tenant `spoke-web`"),
        "{ran}"
    );
    assert_eq!(ran.code, Some(1));
    snapshot!(ran.stderr, @r#"bazel-credhelper: the gate would refuse every call to the instance "spoke-data"; correct what the lines above name"#);
    explain(&sandbox, &format!("--instance spoke-web {CELL}")).success();

    // Only the gate knows what a projected token is good for.
    let pod = explain(&Sandbox::new(&h, Identity::Pod), CELL).success();
    assert!(
        pod.stdout
            .contains("Granted:       cas:Read tenant:spoke-web"),
        "{pod}"
    );

    sandbox.write(
        ".hallpass.toml",
        "[[routes]]\nhost = 'files.example'\nsource = 'none'",
    );
    snapshot!(explain(&sandbox, "https://files.example/"), @r"
    exit: 0
    --- stderr
    warning: --online asks a cell's gate, and this URI gets no cell token
    ");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_answer_is_what_the_call_then_gets() {
    for mode in ["enforce", "warn", "off"] {
        let site = Site::new();
        let mut gate = site.gate(&format!("mode = '{mode}'"), "");
        let uri = format!("grpc://{}/google.bytestream.ByteStream", gate.address);
        let good = claims(WEB, &["cas:Read", "actioncache:Write"]);
        for (token, instance) in [
            (site.key.sign(&good), WEB),
            (site.key.sign(&good), DATA),
            (site.key.sign(&good), "absent"),
            (site.key.sign(&with(good.clone(), json!({"aud": "x"}))), WEB),
            (Key::new("first").sign(&good), WEB),
        ] {
            let mut machine = Sandbox::empty();
            machine.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN", &token);
            let ran = explain(&machine, &format!("--instance {instance} {uri}"));
            assert!(!ran.to_string().contains(&token));
            assert_eq!(gate.row()["rpc"], "TokenExplain");
            let client = gate.client().await.bearing(&token);
            let mut passed = false;
            for call in [rpc::FIND_MISSING, rpc::BATCH_UPDATE, rpc::UPDATE_RESULT] {
                client.call(call, instance).await;
                let label = match gate.row()["outcome"].as_str().unwrap() {
                    "accept" => "Allowed:",
                    "would_reject" => "Only logged:",
                    _ => "Refused:",
                };
                passed |= label != "Refused:";
                let said = ran.stdout.lines().find(|line| line.contains(call.name));
                match said {
                    Some(line) => assert!(line.starts_with(label), "{mode} {label} {ran}"),
                    None => assert!(
                        label == "Refused:" && ran.stderr.contains("refuses this token"),
                        "{mode} {label} {ran}"
                    ),
                }
            }
            assert_eq!(ran.code, Some((!passed).into()), "{mode} {ran}");
        }
    }
}
