//! Requests that a backend might read differently from the gate. None of them reaches one.

use prost::Message;
use serde_json::json;
use tonic::Code;

use crate::support::gate::rpc::{self, HASH, Operation, upload_name, v2, write};
use crate::support::gate::{DATA, Gate, Site, WEB, frame};

#[tokio::test(flavor = "multi_thread")]
async fn an_ambiguous_or_oversized_request_is_refused_in_every_mode() {
    let site = Site::new();
    let request = |instance| rpc::GET_RESULT.request(instance);
    let good = frame(&request(WEB));
    let malformed = (Code::InvalidArgument, "reject malformed_request");
    let named = |name: String| frame(&write(&name, b""));
    for mode in ["enforce", "warn", "off"] {
        let mut gate = site.gate(&format!("mode = '{mode}'"), "");
        let client = site.client(&gate, WEB).await;
        for (case, (rpc, body, expected)) in [
            (
                rpc::GET_RESULT,
                frame(&[request(WEB), request(DATA)].concat()),
                malformed,
            ),
            (
                rpc::GET_RESULT,
                frame(&[request(DATA), request(WEB)].concat()),
                malformed,
            ),
            (
                rpc::GET_RESULT,
                [good.clone(), frame(&request(DATA))].concat(),
                malformed,
            ),
            (
                rpc::GET_RESULT,
                frame(&[&request(WEB)[..], b"\x7b\x0a\x01x\x7c"].concat()),
                malformed,
            ),
            (rpc::GET_RESULT, good[..good.len() - 1].to_vec(), malformed),
            (rpc::GET_RESULT, good[..3].to_vec(), malformed),
            (rpc::GET_RESULT, Vec::new(), malformed),
            (
                rpc::GET_RESULT,
                [&[1], &good[1..]].concat(),
                (Code::Unimplemented, "reject compressed_message"),
            ),
            (
                rpc::GET_RESULT,
                vec![0, 0xff, 0xff, 0xff, 0xff],
                (Code::ResourceExhausted, "reject too_large"),
            ),
            (
                rpc::READ,
                named(format!("{WEB}/blobs/{HASH}/4/{DATA}/blobs/{HASH}/4")),
                malformed,
            ),
            (rpc::READ, named(upload_name(WEB)), malformed),
            (
                rpc::WRITE,
                named(format!("{WEB}/blobs/{HASH}/4")),
                malformed,
            ),
            (
                rpc::WRITE,
                named(format!("{WEB}/uploads/../{}", upload_name(DATA))),
                malformed,
            ),
            (rpc::WRITE, named(String::new()), malformed),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(
                (client.raw(&rpc.path(), body).await.code, &*gate.verdict()),
                expected,
                "{mode}, case {case}"
            );
        }
        let as_json = client.with("content-type", "application/grpc+json");
        assert_eq!((as_json.read(WEB).await, &*gate.verdict()), malformed);
        let log = gate.audit_path.clone();
        assert_eq!(gate.stop(), 0);
        std::fs::remove_file(log).unwrap();
    }
    assert_eq!(
        (site.web.take_calls().len(), site.data.take_calls().len()),
        (0, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn any_other_method_is_unimplemented() {
    let site = Site::new();
    let mut gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    for path in [
        "/build.bazel.remote.execution.v2.ContentAddressableStorage/SplitBlob",
        "/build.bazel.remote.execution.v2.ContentAddressableStorage/SpliceBlob",
        "/build.buildgrid.LocalContentAddressableStorage/CaptureFiles",
        "/google.longrunning.Operations/ListOperations",
        "/google.bytestream.ByteStream/Read/../Write",
        "/google.bytestream.ByteStream/read",
    ] {
        assert_eq!(
            client.raw(path, frame(&rpc::READ.request(WEB))).await.code,
            Code::Unimplemented
        );
        let row = gate.row();
        assert_eq!(
            json!([row["rpc"], row["sub"], row["reject_reason"]]),
            json!([path, "builder", "unknown_method"])
        );
    }
    assert!(site.web.take_calls().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_later_message_of_a_write_is_checked_however_it_is_cut() {
    let site = Site::new();
    let mut gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    let (first, chunk, foreign) = (
        write(&upload_name(WEB), b"a"),
        write("", &[7; 40]),
        write(&upload_name(DATA), b""),
    );
    let mismatch = (Code::PermissionDenied, "tenant_mismatch", DATA);
    let malformed = (Code::InvalidArgument, "malformed_request", WEB);
    for (later, (code, reason, instance)) in [
        (frame(&foreign), mismatch),
        (frame(&[chunk.clone(), foreign.clone()].concat()), mismatch),
        (frame(&[first.clone(), foreign.clone()].concat()), malformed),
        (
            frame(&write(&upload_name(WEB).replace("/4", "/5"), b"")),
            malformed,
        ),
        (
            [&[1], &frame(&chunk)[1..]].concat(),
            (Code::Unimplemented, "compressed_message", WEB),
        ),
        (frame(&chunk)[..30].to_vec(), malformed),
    ] {
        let body = [frame(&chunk), later].concat();
        for piece in [3, 20, 61, body.len()] {
            let mut call = client.open(&rpc::WRITE.path()).await;
            call.send(&first).await.unwrap();
            site.web.wait_for_in_flight(1);
            for bytes in body.chunks(piece) {
                let _ = call.request.send_data(bytes.to_vec().into(), false);
            }
            let _ = call.request.send_data(Default::default(), true);
            assert_eq!(
                call.outcome().await.code,
                code,
                "{reason} in pieces of {piece}"
            );
            let row = gate.row();
            assert_eq!(
                json!([row["outcome"], row["reject_reason"], row["instance_name"]]),
                json!(["reject", reason, instance])
            );
            let seen = site.web.only_call();
            assert!(
                !seen.complete && [first.clone(), chunk.clone()].starts_with(&seen.messages),
                "{seen:?}"
            );
            site.web.wait_for_in_flight(0);
        }
    }
    assert_eq!((gate.stop(), site.data.take_calls().len()), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_name_cant_be_forged_or_moved_to_another_tenant() {
    let site = Site::new();
    site.keygen("operations.pem");
    let mut gate = site.gate("operation_keys = ['operations.pem']", "");
    let (web, data) = (
        site.client(&gate, WEB).await,
        site.client(&gate, DATA).await,
    );
    let name = web.call(rpc::EXECUTE, WEB).await.decode::<Operation>().name;
    assert_eq!(
        web.call(rpc::WAIT, &name).await.decode::<Operation>().name,
        name
    );
    assert_eq!([gate.verdict(), gate.verdict()], ["accept"; 2]);
    let waited = v2::WaitExecutionRequest::decode(&site.web.take_calls()[1].messages[0][..])
        .unwrap()
        .name;

    assert_eq!(
        (data.call(rpc::WAIT, &name).await.code, &*gate.verdict()),
        (Code::PermissionDenied, "reject tenant_mismatch")
    );
    for (caller, forged) in [
        (&data, name.replace(WEB, DATA)),
        (&web, format!("{name}8")),
        (&web, waited),
        (&web, String::new()),
    ] {
        assert_eq!(
            (caller.call(rpc::WAIT, &forged).await.code, &*gate.verdict()),
            (Code::NotFound, "reject unknown_operation")
        );
    }
    assert_eq!(
        (site.web.take_calls().len(), site.data.take_calls().len()),
        (0, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn tenants_that_may_share_a_backend_under_two_addresses_get_a_secret_key() {
    let site = Site::new();
    // Without `upstream_isolates_instances`, the gate signs operation names with a fixed, public
    // key. Anyone could make such a name, so the second gate must refuse it.
    let keyless = site.gate("", "");
    let name = site
        .client(&keyless, WEB)
        .await
        .call(rpc::EXECUTE, WEB)
        .await
        .decode::<Operation>()
        .name;
    let sharing = site.config("", "").replace(
        "upstream =",
        "upstream_isolates_instances = true\nupstream =",
    );
    let gate = Gate::start(&site.sandbox, &sharing);
    let waited = site.client(&gate, WEB).await.call(rpc::WAIT, &name).await;
    assert_eq!(waited.code, Code::NotFound);
    gate.wait_to_say("without `operation_keys`");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limit_on_requests_doesnt_refuse_a_large_operation() {
    let site = Site::new();
    let gate = site.gate("max_message_bytes = 65536", "");
    let large = Operation {
        name: "x".repeat(70_000),
        ..Default::default()
    };
    *site.web.state.answer.lock().unwrap() = large.encode_to_vec();
    let outcome = site.client(&gate, WEB).await.call(rpc::EXECUTE, WEB).await;
    assert!(outcome.decode::<Operation>().name.ends_with(&large.name));
}
