//! What passes through the gate unchanged, what it rewrites, and how streams behave.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bazel_remote_apis::build::bazel::semver::SemVer;
use prost::Message;
use tonic::Code;

use crate::support::closed_port;
use crate::support::gate::rpc::{self, Operation, upload_name, v2, write};
use crate::support::gate::{DATA, Site, WEB, eventually, frame};

/// Field 1000, which no version of the API has.
const NEWER: &[u8] = b"\xc2\x3e\x03new";

#[tokio::test(flavor = "multi_thread")]
async fn metadata_deadlines_and_status_details_pass_but_the_token_does_not() {
    let site = Site::new();
    let gate = site.gate("", "");
    let kept = [
        ("grpc-timeout", "30S"),
        (
            "build.bazel.remote.execution.v2.requestmetadata-bin",
            "CgUKA2Jheg",
        ),
        ("x-script", "fail"),
    ];
    let client = kept
        .iter()
        .fold(site.client(&gate, WEB).await, |client, (name, value)| {
            client.with(name, value)
        });
    let outcome = client
        .with("proxy-authorization", "Basic x")
        .call(rpc::EXECUTE, WEB)
        .await;

    let metadata = site.web.only_call().metadata;
    kept.iter()
        .for_each(|(name, value)| assert_eq!(metadata[*name], value));
    assert!(
        metadata
            .keys()
            .all(|name| !name.as_str().contains("authorization"))
    );
    let status = tonic::Status::from_header_map(&outcome.metadata).unwrap();
    assert_eq!(
        (status.code(), status.message(), status.details()),
        (
            Code::FailedPrecondition,
            "blob missing: 100%",
            &b"details"[..]
        )
    );
    assert_eq!(
        [
            &outcome.metadata["x-header"],
            &outcome.metadata["x-trailer"]
        ],
        ["h", "t"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_instance_is_renamed_and_newer_fields_survive_both_ways() {
    let site = Site::new();
    *site.web.state.answer.lock().unwrap() = NEWER.to_vec();
    for renamed in ["cells/main", ""] {
        let gate = site.gate_with("", &format!("upstream_instance = '{renamed}'"));
        let client = site.client(&gate, WEB).await;
        for rpc in rpc::ALL.into_iter().filter(|&rpc| rpc != rpc::WAIT) {
            let outcome = client.send(rpc, &[&rpc.request(WEB), NEWER].concat()).await;
            assert_eq!(
                site.web.only_call().messages,
                [[&rpc.request(renamed), NEWER].concat()],
                "{}",
                rpc.name
            );
            assert!(outcome.messages[0].ends_with(NEWER), "{}", rpc.name);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_arrives_whole_under_its_rebuilt_name() {
    let site = Site::new();
    let gate = site.gate_with("", "upstream_instance = 'main'");
    let given = format!("{}/{}", upload_name(WEB), upload_name(DATA));
    let mut random = fastrand::Rng::with_seed(1);
    let chunks: Vec<Vec<u8>> = (0..200)
        .map(|_| vec![random.u8(..); 1 << random.usize(..17)])
        .collect();
    let messages = |name: &str| -> Vec<_> {
        let named = |at| if at % 7 == 0 { name } else { "" };
        chunks
            .iter()
            .enumerate()
            .map(|(at, chunk)| write(named(at), chunk))
            .chain([Vec::new()])
            .collect()
    };
    let mut call = site.client(&gate, WEB).await.open(&rpc::WRITE.path()).await;
    let body: Vec<_> = messages(&given)
        .iter()
        .flat_map(|message| frame(message))
        .collect();
    let mut rest = &body[..];
    while let Some(piece) = rest
        .split_off(..rest.len().min(random.usize(300..20_000)))
        .filter(|piece| !piece.is_empty())
    {
        call.request
            .send_data(piece.to_vec().into(), rest.is_empty())
            .unwrap();
    }
    assert_eq!(call.outcome().await.code, Code::Ok);
    let seen = site.web.only_call();
    assert!(seen.complete && seen.messages == messages(&upload_name("main")));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_early_finish_reaches_a_caller_that_is_still_writing() {
    let site = Site::new();
    let mut gate = site.gate("", "");
    *site.web.state.answer.lock().unwrap() = b"\x08\x04".to_vec();
    let client = site.client(&gate, WEB).await.with("x-script", "early");
    for keeps_writing in [false, true] {
        let mut call = client.open(&rpc::WRITE.path()).await;
        call.send(&rpc::WRITE.request(WEB)).await.unwrap();
        while keeps_writing && call.send(&write("", &[0; 1 << 16])).await.is_some() {}
        assert_eq!(
            call.outcome()
                .await
                .decode::<rpc::bytestream::WriteResponse>()
                .committed_size,
            4
        );
        assert_eq!(gate.verdict(), "accept");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_that_leaves_cancels_its_upstream_call() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    for (rpc, script) in [
        (rpc::EXECUTE, "hold"),
        (rpc::READ, "hold"),
        (rpc::READ, "flood"),
        (rpc::WRITE, ""),
    ] {
        let mut call = client.with("x-script", script).open(&rpc.path()).await;
        call.request
            .send_data(frame(&rpc.request(WEB)).into(), rpc != rpc::WRITE)
            .unwrap();
        site.web.wait_for_in_flight(1);
        call.request.send_reset(h2::Reason::CANCEL);
        site.web.wait_for_in_flight(0);
        assert_eq!(site.web.only_call().complete, rpc != rpc::WRITE);
    }
    assert_eq!(gate.stop(), 4);
}

/// The value of `counter` once it has stopped rising.
async fn settled(counter: &AtomicUsize) -> usize {
    let mut last = 0;
    eventually("the stream stalls", async || {
        tokio::time::sleep(Duration::from_millis(300)).await;
        let before = std::mem::replace(&mut last, counter.load(SeqCst));
        before > 0 && before == last
    })
    .await;
    last
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_side_holds_the_other_back() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    let mut download = client
        .with("x-script", "flood")
        .open(&rpc::READ.path())
        .await;
    download
        .request
        .send_data(frame(&rpc::READ.request(WEB)).into(), true)
        .unwrap();
    assert!(settled(&site.web.state.flooded_bytes).await < 3 << 20);
    site.web.only_call();

    let mut upload = client
        .with("x-script", "deaf")
        .open(&rpc::WRITE.path())
        .await;
    let sent = AtomicUsize::new(0);
    let write = async {
        upload.send(&rpc::WRITE.request(WEB)).await.unwrap();
        for _ in 0..160 {
            upload.send(&write("", &[0; 1 << 16])).await.unwrap();
            sent.fetch_add(1 << 16, SeqCst);
        }
        upload.finish();
    };
    let watch = async {
        assert!(settled(&sent).await < 3 << 20);
        site.web.release();
    };
    tokio::join!(write, watch);
    assert_eq!(
        (
            upload.outcome().await.code,
            site.web.only_call().messages.len()
        ),
        (Code::Ok, 161)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn capabilities_offer_only_what_the_gate_carries_and_it_carries_that() {
    let site = Site::new();
    let version = |minor| {
        Some(SemVer {
            major: 2,
            minor,
            ..Default::default()
        })
    };
    let capabilities = |max_batch_total_size_bytes, chunking: bool, low| v2::ServerCapabilities {
        cache_capabilities: Some(v2::CacheCapabilities {
            max_batch_total_size_bytes,
            supported_compressors: vec![1],
            split_blob_support: chunking,
            splice_blob_support: chunking,
            fast_cdc_2020_params: chunking.then(Default::default),
            rep_max_cdc_params: chunking.then(Default::default),
            ..Default::default()
        }),
        low_api_version: version(low),
        high_api_version: version(3),
        ..Default::default()
    };
    *site.web.state.answer.lock().unwrap() = capabilities(1 << 30, true, 1).encode_to_vec();
    for (top, keys, expected) in [
        (
            "",
            "advertise_api_2_0 = true",
            capabilities(12 << 20, false, 0),
        ),
        (
            "max_message_bytes = 400000",
            "",
            capabilities(300_000, false, 1),
        ),
    ] {
        let gate = site.gate_with(top, keys);
        let client = site.client(&gate, WEB).await;
        assert_eq!(
            client
                .call(rpc::CAPABILITIES, WEB)
                .await
                .decode::<v2::ServerCapabilities>(),
            expected
        );
        site.web.only_call();

        let digest = Some(v2::Digest {
            hash: rpc::HASH.into(),
            size_bytes: 1000,
        });
        let blob = v2::batch_update_blobs_request::Request {
            digest,
            data: vec![1; 1000],
            compressor: 0,
        };
        let requests = vec![
            blob;
            expected
                .cache_capabilities
                .unwrap()
                .max_batch_total_size_bytes as usize
                / 1000
        ];
        let batch = v2::BatchUpdateBlobsRequest {
            instance_name: WEB.into(),
            requests,
            digest_function: 0,
        }
        .encode_to_vec();
        assert_eq!(client.send(rpc::BATCH_UPDATE, &batch).await.code, Code::Ok);
        assert!(site.web.only_call().messages == [batch]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_that_fails_is_unavailable_to_its_own_callers_alone() {
    let site = Site::new();
    let gate = site.gate(
        "workers = 1",
        &format!(
            "[tenants.spoke-gone]\nupstream = 'grpc://{}'",
            closed_port()
        ),
    );
    let (web, data) = (
        site.client(&gate, WEB).await,
        site.client(&gate, DATA).await,
    );
    let outcome = site
        .client(&gate, "spoke-gone")
        .await
        .call(rpc::WRITE, "spoke-gone")
        .await;
    assert_eq!(outcome.code, Code::Unavailable);
    assert!(
        !outcome.message.contains("127.0.0.1"),
        "{}",
        outcome.message
    );
    for script in ["reset", "http"] {
        assert_eq!(
            web.with("x-script", script).read(WEB).await,
            Code::Unavailable
        );
    }

    site.web.wait_for_in_flight(0);
    let running = web.with("x-script", "hold");
    let running = tokio::spawn(async move { running.call(rpc::EXECUTE, WEB).await });
    site.web.wait_for_in_flight(1);
    site.web.set_down(true);
    assert_eq!(running.await.unwrap().code, Code::Unavailable);
    assert_eq!(
        (web.read(WEB).await, data.read(DATA).await),
        (Code::Unavailable, Code::Ok)
    );

    site.web.state.mute.store(true, SeqCst);
    site.web.set_down(false);
    let waiting = web.clone();
    let waiting = tokio::spawn(async move { tokio::join!(waiting.read(WEB), waiting.read(WEB)) });
    while !waiting.is_finished() {
        assert_eq!(data.with("x-script", "quiet").read(DATA).await, Code::Ok);
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(
        waiting.await.unwrap(),
        (Code::Unavailable, Code::Unavailable)
    );
    assert_eq!(gate.get("/readyz").await.0, 200);

    site.web.state.mute.store(false, SeqCst);
    web.call(rpc::EXECUTE, WEB).await.decode::<Operation>();
    gate.wait_to_say("the upstream of spoke-web answers again");
    assert_eq!(
        gate.stderr()
            .matches("warning: the upstream of spoke-web")
            .count(),
        1
    );
}
