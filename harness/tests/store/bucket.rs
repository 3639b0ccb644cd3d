//! Tests that apply only to buckets: network failures, credentials, other writers and replicas.

use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2;
use hallpass_harness::{Endpoint, Fault};
use nix::sys::signal::Signal;
use prost::Message;
use tonic::Code;

use crate::client::{blob, digest, path, result_of};
use crate::servers;
use crate::setup::{BUCKET, Setup};
use crate::support::gate::{WEB, eventually};
use crate::support::{Run, harness};

const LARGE: usize = 400_000;
const WEB_DAV: &str = "dav_methods PUT; create_full_put_path on;";

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_or_failing_bucket_is_unavailable_and_never_a_miss_or_a_hit() {
    let h = harness();
    let mut setup = Setup::cloud_storage(&h);
    setup.keys += "\nstore_timeout_seconds = 2";
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let (action, output) = (digest(b"action"), blob(1, LARGE));
    let stored = [digest(&output)];
    let result = result_of(&stored);
    h.set_object(BUCKET, &format!("web/cas/{}", stored[0].hash), output);
    let name = format!("web/ac/{}", action.hash);
    h.set_object(BUCKET, &name, result.encode_to_vec());
    let is_hit = async || cache.get_result(&action).await == Ok(result.clone());
    eventually("the bucket answers", is_hit).await;

    let (absent, large) = ([digest(b"absent")], blob(2, LARGE));
    let small = [(digest(b"small"), b"small".to_vec())];
    for fault in [
        Fault::Status(503),
        Fault::Status(403),
        Fault::Status(405),
        Fault::Html(200),
        Fault::Redirect,
        Fault::Silence,
    ] {
        h.fail_always(Endpoint::Storage, fault.clone());
        let codes = tokio::join!(
            async { cache.get_result(&action).await.err() },
            async { cache.missing(&stored).await.err() },
            async { cache.missing(&absent).await.err() },
            async { cache.download(&stored[0]).await.err() },
            async { cache.batch_read(&stored).await.err() },
            async { cache.get_tree(&stored[0], 0, "").await.err() },
            async { cache.batch_update(&small).await.err() },
            async { setup.untrusted(&gate).upload(&large).await.err() },
            async { cache.set_result(&absent[0], &result).await.err() },
        );
        let codes = <[_; 9]>::from(codes);
        assert_eq!(codes, [Some(Code::Unavailable); 9], "{fault:?}");
        h.clear_faults();
    }
    h.fail(Endpoint::Storage, Fault::Disconnect, 1);
    assert_eq!(cache.download(&stored[0]).await, Err(Code::Unavailable));
    gate.wait_to_say(&format!("gs://{BUCKET}/web, failed: it answered"));
    let failures = format!("upstream_failures_total{{tenant=\"{WEB}\"}}");
    assert!(gate.metric(&failures).await > 0);

    // A transient failure is retried.
    h.fail(Endpoint::Storage, Fault::Status(503), 1);
    assert_eq!(cache.get_result(&action).await, Ok(result));
    let said = gate.stderr();
    assert!(!h.issued_secrets().iter().any(|it| said.contains(it)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_shared_by_calls_and_renewed_before_it_expires() {
    let h = harness();
    h.set_lifetime(Endpoint::MetadataToken, Duration::from_secs(6));
    let setup = Setup::cloud_storage(&h);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let digests: Vec<_> = (0..100).map(|seed| digest(&blob(seed, 8))).collect();
    let mints = || h.calls_to(Endpoint::MetadataToken).len();
    assert_eq!(cache.missing(&digests).await.unwrap(), digests);
    let first = mints();
    assert!((1..=4).contains(&first), "{first}");
    let is_renewed = async || !cache.has(&digests[0]).await && mints() > first;
    eventually("the token is renewed", is_renewed).await;
    let calls = h.calls_to(Endpoint::Storage);
    assert!(calls.iter().all(|call| call.status == 404));
}

#[tokio::test(flavor = "multi_thread")]
async fn lookups_run_side_by_side() {
    let h = harness();
    let mut setup = Setup::cloud_storage(&h);
    setup.keys += "\nstore_timeout_seconds = 600";
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let digests: Vec<_> = (0..1000).map(|seed| digest(&blob(seed, 8))).collect();
    h.fail_always(Endpoint::Storage, Fault::Silence);
    let call = tokio::spawn(async move { cache.missing(&digests).await });
    let are_waiting = async || h.calls_to(Endpoint::Storage).len() == 64;
    eventually("64 lookups wait for their answers", are_waiting).await;
    call.abort();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_is_read_once_however_many_outputs_name_it() {
    let h = harness();
    let setup = Setup::cloud_storage(&h);
    let gate = setup.start();
    let (cache, action) = (setup.trusted(&gate), digest(b"action"));
    let tree = v2::Tree {
        root: Some(v2::Directory::default()),
        children: Vec::new(),
    };
    let output = v2::OutputDirectory {
        tree_digest: cache.upload(&tree.encode_to_vec()).await.ok(),
        ..Default::default()
    };
    let mut result = result_of(&[]);
    result.output_directories = vec![output; 50];
    cache.set_result(&action, &result).await.unwrap();
    let before = h.calls_to(Endpoint::Storage).len();
    assert_eq!(cache.get_result(&action).await, Ok(result));
    assert_eq!(h.calls_to(Endpoint::Storage).len() - before, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_object_is_a_miss_and_the_next_upload_repairs_it() {
    let h = harness();
    let setup = Setup::cloud_storage(&h);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    for (seed, stored_size) in [(1, LARGE), (2, LARGE - 1), (3, LARGE + 1)] {
        let right = blob(seed, LARGE);
        let (output, action) = (digest(&right), digest(&[seed as u8]));
        let mut wrong = right.clone();
        wrong.resize(stored_size, 0);
        wrong[5] ^= 1;
        h.set_object(BUCKET, &format!("web/cas/{}", output.hash), wrong);
        let result = result_of(std::slice::from_ref(&output));
        cache.set_result(&action, &result).await.unwrap();

        // Even a partial read verifies the whole blob.
        assert_eq!(cache.read(&path(&output), 0, 10).await, Err(Code::NotFound));
        assert_eq!(cache.download(&output).await, Err(Code::NotFound));
        assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
        assert!(!cache.has(&output).await);
        cache.upload(&right).await.unwrap();
        assert_eq!(cache.get_result(&action).await, Ok(result));
        assert_eq!(cache.download(&output).await, Ok(output));
    }
    let action = digest(b"damaged result");
    for damaged in [&b""[..], b"\xff\xff", b"\x12\x03\x12\x01\x00"] {
        h.set_object(BUCKET, &format!("web/ac/{}", action.hash), damaged);
        assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_replicas_share_a_bucket_while_one_is_killed() {
    let Some(nginx) = servers::nginx(WEB_DAV) else {
        return;
    };
    let setup = Setup::web_dav(&nginx);
    let (doomed, survivor) = (setup.start(), setup.start());
    let (first, second) = (setup.trusted(&doomed), setup.trusted(&survivor));
    let (action, output) = (digest(b"action"), first.upload(b"output").await.unwrap());
    let result = result_of(&[output]);
    second.set_result(&action, &result).await.unwrap();
    assert_eq!(first.get_result(&action).await, Ok(result.clone()));

    // The first replica dies when nginx has most of an upload in a temporary file.
    let data = blob(1, LARGE);
    let mut messages = first.messages(&path(&digest(&data)), &data);
    messages.pop();
    let unending =
        futures_util::StreamExt::chain(tokio_stream::iter(messages), tokio_stream::pending());
    let upload = tokio::spawn(async move { first.streams().write(unending).await });
    let is_arriving = async || !nginx.sandbox.files("tmp").is_empty();
    eventually("nginx is receiving the blob", is_arriving).await;
    assert!(!second.has(&digest(&data)).await);
    doomed.process.signal(Signal::SIGKILL);
    assert!(upload.await.unwrap().is_err());
    eventually("nginx has dropped it", async || !is_arriving().await).await;

    assert_eq!(second.download(&digest(&data)).await, Err(Code::NotFound));
    assert_eq!(second.get_result(&action).await, Ok(result));
    let stored = second.upload(&data).await.unwrap();
    let replacement = setup.start();
    let read = setup.trusted(&replacement).download(&stored).await;
    assert_eq!(read, Ok(stored));
}

#[tokio::test(flavor = "multi_thread")]
async fn web_dav_collections_are_created_at_any_depth_and_after_a_deletion() {
    let Some(nginx) = servers::nginx("dav_methods PUT MKCOL;") else {
        return;
    };
    let setup = Setup::new(format!("store = 'http://{}/a/b/TENANT'", nginx.address));
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    cache.upload(b"first").await.unwrap();
    std::fs::remove_dir_all(nginx.sandbox.path("dav/a")).unwrap();
    // Clients retry after this code.
    assert_eq!(cache.upload(b"second").await, Err(Code::Unavailable));
    let stored = cache.upload(b"second").await.unwrap();
    assert_eq!(cache.download(&stored).await, Ok(stored));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_probe_writes_to_a_bucket_and_reads_it_back() {
    let h = harness();
    let setup = Setup::cloud_storage(&h);
    let sandbox = &setup.site.sandbox;
    sandbox.write("gate.toml", setup.config());
    let probe = || (sandbox.line("reapi-gate check --config gate.toml --probe")).run();
    let said = probe().success().stdout;
    assert!(said.contains(&format!("{WEB}: gs://{BUCKET}/web works")));
    h.set_bucket_members(BUCKET, &[]);
    assert!(probe().stderr.contains("HTTP 403; let the gate's identity"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_probe_finds_two_names_for_one_place() {
    let Some(nginx) = servers::nginx(WEB_DAV) else {
        return;
    };
    std::fs::create_dir(nginx.sandbox.path("dav/web")).unwrap();
    std::os::unix::fs::symlink("web", nginx.sandbox.path("dav/data")).unwrap();
    let setup = Setup::web_dav(&nginx);
    let sandbox = &setup.site.sandbox;
    sandbox.write("gate.toml", setup.config());
    let probe = sandbox.line("reapi-gate check --config gate.toml --probe");
    assert!(probe.run().stderr.contains("are one place"));
}
