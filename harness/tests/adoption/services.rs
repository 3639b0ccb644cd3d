//! Bazel's other services through the gate: execution, build events and downloads.

use base64::prelude::{BASE64_STANDARD, Engine};
use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
use hallpass_harness::{Job, names};
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Code;

use super::programs::{BuildGrid, Events};
use super::team::{self, INSTANCE, Team, accepted_methods, processes};
use crate::support::gate::rpc::{self, v2};
use crate::support::gate::{Gate, frame};
use crate::support::{Casd, Run, Sandbox, closed_port};

const GREETING: &str = r#"genrule(name = "greeting", outs = ["out"], cmd = "echo remote > $@")"#;

#[test]
fn buildgrid_passes_the_probe_and_runs_a_build_whose_events_are_published() {
    let Some(team) = Team::new() else { return };
    let (Some(grid), Some(events)) = (BuildGrid::executor(), Events::start()) else {
        return;
    };
    let (host, backend) = (Sandbox::empty(), grid.url());
    let tenant = format!(
        "upstream = '{backend}'\nupstream_instance = '{INSTANCE}'\nbes_upstream = '{}'",
        events.url()
    );
    let gate = team.gate(&host, "gate", &tenant);
    let probe = host.line("reapi-gate check --probe --config gate.toml");
    let said = probe.run().line();
    assert!(said.contains(&format!("{backend} works")), "{said}");

    let address = team::url(&gate);
    let runner = team.runner_with_helper(&address, GREETING);
    let flags = [
        "--remote_executor",
        &address,
        "--noremote_local_fallback",
        "--bes_backend",
        &address,
    ];
    assert_eq!(processes(team.build(&runner, &flags)), "1 remote");
    assert_eq!(runner.read("src/bazel-bin/out"), "remote\n");
    let rows = team::audit(&gate);
    let methods = accepted_methods(&rows);
    for method in [
        "Execute",
        "PublishLifecycleEvent",
        "PublishBuildToolEventStream",
    ] {
        assert!(methods.contains(&method), "{methods:?}");
    }
    for kind in [
        "build_enqueued",
        "bazel_event",
        "component_stream_finished",
        "build_finished",
    ] {
        assert!(events.has(kind), "{kind}");
    }
}

const TOOL: &[u8] = b"from the asset service";

#[test]
fn bazel_downloads_an_asset_that_was_pushed_through_the_gate() {
    let (Some(team), Some(casd)) = (Team::new(), Casd::start(INSTANCE)) else {
        return;
    };
    let (host, backend) = (Sandbox::empty(), casd.url());
    let tenant =
        format!("upstream = '{backend}'\nasset_upstream = '{backend}'\nadvertise_api_2_0 = true");
    let gate = team.gate(&host, "gate", &tenant);
    // Nothing listens there, so only the asset service can supply it.
    let origin = format!("http://{}/tool.txt", closed_port());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(push(&team, &gate, &origin));

    let address = team::url(&gate);
    let runner = team.runner_with_helper(
        &address,
        r#"genrule(name = "copy", srcs = ["@tool//:tool.txt"], outs = ["out"], cmd = "cp $< $@")"#,
    );
    runner.write(
        "src/WORKSPACE",
        "load('//:tool.bzl', 'tool')\ntool(name = 'tool')",
    );
    let sha256 = hex::encode(Sha256::digest(TOOL));
    runner.write(
        "src/tool.bzl",
        format!(
            "def _tool(ctx):\n  ctx.download('{origin}', 'tool.txt', sha256 = '{sha256}')\n  \
             ctx.file('BUILD', 'exports_files([\"tool.txt\"])')\ntool = repository_rule(_tool)"
        ),
    );
    processes(team.build(&runner, &["--experimental_remote_downloader", &address]));
    assert_eq!(runner.read("src/bazel-bin/out").as_bytes(), TOOL);
    assert!(accepted_methods(&team::audit(&gate)).contains(&"FetchBlob"));
}

/// Pushes [`TOOL`] to the asset service as the contents of the URL `origin`, with the token of a
/// job on main.
async fn push(team: &Team, gate: &Gate, origin: &str) {
    let job = team.github.github_token(&Job::main(), names::CELL_AUDIENCE);
    let (_, minted) = gate.exchange(&job, &[]).await;
    let client = gate.client().await;
    let client = client.bearing(minted["access_token"].as_str().unwrap());
    let hash = Sha256::digest(TOOL);
    let digest = v2::Digest {
        hash: hex::encode(hash),
        size_bytes: TOOL.len() as i64,
    };
    let upload = v2::BatchUpdateBlobsRequest {
        instance_name: INSTANCE.into(),
        requests: vec![v2::batch_update_blobs_request::Request {
            digest: Some(digest.clone()),
            data: TOOL.into(),
            compressor: 0,
        }],
        digest_function: 0,
    };
    let uploaded = client
        .send(rpc::BATCH_UPDATE, &upload.encode_to_vec())
        .await;
    assert_eq!(uploaded.code, Code::Ok, "{uploaded:?}");
    let checksum = asset::Qualifier {
        name: "checksum.sri".into(),
        value: format!("sha256-{}", BASE64_STANDARD.encode(hash)),
    };
    let request = asset::PushBlobRequest {
        instance_name: INSTANCE.into(),
        uris: vec![origin.into()],
        qualifiers: vec![checksum],
        blob_digest: Some(digest),
        ..Default::default()
    };
    let path = "/build.bazel.remote.asset.v1.Push/PushBlob";
    let pushed = client.raw(path, frame(&request.encode_to_vec())).await;
    assert_eq!(pushed.code, Code::Ok, "{pushed:?}");
}
