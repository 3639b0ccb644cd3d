//! Verified uploads, one case at a time.

use prost::Message;
use serde_json::json;
use tonic::Code;

use super::fixture::{
    BLAKE3, Setup, UNTRUSTED, ZSTD, batch, batch_entry, blake3, chunks, compress, field, sha256,
    text, update, upload_name, write,
};
use crate::support::gate::rpc::{self, bytestream, v2};
use crate::support::gate::{Site, UncheckedCache, VERBS, WEB, eventually, frame};
use crate::support::{Casd, Run, skip};

fn blob(seed: u8, size: usize) -> Vec<u8> {
    (0..size).map(|at| seed ^ (at % 251) as u8).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn correct_blobs_are_stored_uncompressed_and_the_caller_hears_its_own_size() {
    let setup = Setup::new().await;
    for (seed, kind) in (1..).zip([
        "blobs",
        "blobs/blake3",
        "compressed-blobs/zstd",
        "compressed-blobs/zstd/blake3",
    ]) {
        for size in [0, 5, 700_000] {
            let (streamed, batched) = (blob(seed, size), blob(seed + 100, size));
            let (digest, function): (fn(&[u8]) -> _, _) = match kind.ends_with("blake3") {
                true => (blake3, BLAKE3),
                false => (sha256, 0),
            };
            let (encode, compressor): (fn(&[u8]) -> _, _) = match kind.contains("zstd") {
                true => (compress, ZSTD),
                false => (<[u8]>::to_vec, 0),
            };
            let data = encode(&streamed);
            let messages = chunks(
                &upload_name(kind, &digest(&streamed)),
                &data,
                data.len() / 9 + 1,
            );
            let written: bytestream::WriteResponse =
                write(&setup.untrusted, &messages).await.decode();
            assert_eq!(written.committed_size, data.len() as i64, "{kind}");

            let entry = batch_entry(digest(&batched), &encode(&batched), compressor);
            let outcome = setup
                .untrusted
                .send(rpc::BATCH_UPDATE, &batch(function, vec![entry]))
                .await;
            assert_eq!(outcome.code, Code::Ok, "{}", outcome.message);
            for blob in [streamed, batched] {
                assert!(
                    setup.cache.contents().blobs[&digest(&blob).hash] == blob,
                    "{kind} {size}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn buildbox_takes_the_streams_that_the_gate_makes() {
    let Some(casd) = Casd::start(WEB) else { return };
    let site = Site::new();
    let gate = site.gate_with("", &format!("upstream = '{}'", casd.url()));
    let client = gate.client().await.bearing(&site.token(WEB, &UNTRUSTED));
    // With chunks of 7 bytes, the first holds no data yet. The second upload of each ends early.
    for (seed, kind, chunk) in [
        (1, "blobs", 16 << 10),
        (2, "compressed-blobs/zstd", 7),
        (3, "compressed-blobs/zstd", 1 << 20),
    ] {
        let blob = blob(seed, 1 << 20);
        let data = if kind == "blobs" {
            blob.clone()
        } else {
            compress(&blob)
        };
        let messages = chunks(&upload_name(kind, &sha256(&blob)), &data, chunk);
        for accepted in [[data.len() as i64; 2], [data.len() as i64, -1]] {
            let written: bytestream::WriteResponse = write(&client, &messages).await.decode();
            assert!(
                accepted.contains(&written.committed_size),
                "{kind} {written:?}"
            );
        }
        let request = bytestream::ReadRequest {
            resource_name: format!("{WEB}/blobs/{}", text(&sha256(&blob))),
            ..Default::default()
        };
        let messages = client
            .send(rpc::READ, &request.encode_to_vec())
            .await
            .messages;
        let read = messages
            .iter()
            .flat_map(|message| bytestream::ReadResponse::decode(&message[..]).unwrap().data);
        assert!(read.eq(blob), "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_bytes_are_refused_with_a_row_that_has_the_digest() {
    let mut setup = Setup::new().await;
    let (good, evil) = (blob(1, 100_000), blob(2, 100_000));
    let digest = sha256(&good);
    let stream = |kind, data: &[u8], size| {
        let messages = chunks(&upload_name(kind, &digest), data, size);
        let frames = messages
            .iter()
            .flat_map(|message| frame(&message.encode_to_vec()));
        (rpc::WRITE, frames.collect::<Vec<_>>())
    };
    let batched = |data: &[u8], compressor| {
        let entries = [
            (sha256(b"a"), &b"a"[..], 0),
            (digest.clone(), data, compressor),
        ];
        let entries =
            entries.map(|(digest, data, compressor)| batch_entry(digest, data, compressor));
        (rpc::BATCH_UPDATE, frame(&batch(0, entries.into())))
    };
    let inlined = |result| {
        (
            rpc::UPDATE_RESULT,
            frame(&update(&sha256(b"action"), result).encode_to_vec()),
        )
    };
    let claimed = || Some(digest.clone());
    let cases = [
        stream("blobs", &evil, 1 << 20),
        stream("blobs", &evil, 16 << 10),
        stream("blobs", &good[1..], 16 << 10),
        stream("blobs", &[&good[..], b"x"].concat(), 16 << 10),
        stream("blobs/blake3", &good, 16 << 10),
        stream("compressed-blobs/zstd", &compress(&evil), 50),
        stream("compressed-blobs/zstd", &good, 16 << 10),
        batched(&evil, 0),
        batched(&compress(&evil), ZSTD),
        batched(&compress(&good), 0),
        inlined(v2::ActionResult {
            stdout_raw: evil.clone(),
            stdout_digest: claimed(),
            ..Default::default()
        }),
        inlined(v2::ActionResult {
            stderr_raw: evil.clone(),
            stderr_digest: claimed(),
            ..Default::default()
        }),
        inlined(v2::ActionResult {
            output_files: vec![v2::OutputFile {
                contents: evil.clone(),
                digest: claimed(),
                ..Default::default()
            }],
            ..Default::default()
        }),
    ];
    let client = setup.layered("pull/1");
    for (at, (rpc, body)) in cases.into_iter().enumerate() {
        let outcome = client.raw(&rpc.path(), body).await;
        assert_eq!(outcome.code, Code::InvalidArgument, "case {at}");
        assert!(
            outcome.message.contains(&text(&digest)),
            "{}",
            outcome.message
        );
        let row = setup.gate.row();
        let found = json!([
            row["outcome"],
            row["reject_reason"],
            row["digest"],
            row["layer"]
        ]);
        assert_eq!(
            found,
            json!(["reject", "digest_mismatch", text(&digest), "pull/1"]),
            "case {at}"
        );
        let contents = setup.cache.contents();
        assert!(
            contents.blobs.is_empty() && contents.results.is_empty(),
            "case {at}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_of_size_zero_cant_empty_another_blob() {
    let setup = Setup::with(UncheckedCache::start(false), "idle_seconds = 2", "").await;
    let digest = sha256(b"good");
    let stored = batch(0, vec![batch_entry(digest.clone(), b"good", 0)]);
    setup.main.send(rpc::BATCH_UPDATE, &stored).await;
    let emptied = v2::Digest {
        size_bytes: 0,
        ..digest.clone()
    };
    for kind in ["blobs", "compressed-blobs/zstd"] {
        // The stream is left open, so only its first message can be what gets it refused.
        let mut first = chunks(&upload_name(kind, &emptied), b"", 1).remove(0);
        first.finish_write = false;
        let mut call = setup.untrusted.open(&rpc::WRITE.path()).await;
        call.send(&first.encode_to_vec()).await;
        let outcome = call.outcome().await;
        assert_eq!(setup.cache.contents().blobs[&digest.hash], b"good");
        assert_eq!(outcome.code, Code::InvalidArgument, "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_caller_that_may_write_results_is_left_unchecked() {
    let top = "ac_writers.subjects = ['builder']";
    let setup = Setup::with(UncheckedCache::start(false), top, "").await;
    let wrong = batch(0, vec![batch_entry(sha256(b"good"), b"evil", 0)]);
    let system = |more: &str| json!({"tenant": "system", "scopes": ["system:*"], "sub": more});
    for (client, code) in [
        (setup.main.clone(), Code::Ok),
        (setup.caller(&[], system("builder")), Code::Ok),
        (setup.untrusted.clone(), Code::InvalidArgument),
        (
            setup.caller(&VERBS, json!({"sub": "unlisted"})),
            Code::InvalidArgument,
        ),
        (setup.caller(&[], system("unlisted")), Code::InvalidArgument),
        (
            setup.caller(&VERBS, json!({"layer": "pull/1"})),
            Code::InvalidArgument,
        ),
    ] {
        assert_eq!(client.send(rpc::BATCH_UPDATE, &wrong).await.code, code);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_bytes_of_an_abandoned_upload_never_become_part_of_a_blob() {
    let mut setup = Setup::new().await;
    let (good, evil) = (blob(1, 2000), blob(2, 2000));
    let name = upload_name("blobs", &sha256(&good));
    let messages = chunks(&name, &good, 1000);
    // The cache has half of an upload with this id, whoever sent it.
    let mut call = setup.main.open(&rpc::WRITE.path()).await;
    call.send(&chunks(&name, &evil, 1000)[0].encode_to_vec())
        .await;
    let progress = async |client: &crate::support::gate::Client, name: &str| {
        let request = bytestream::QueryWriteStatusRequest {
            resource_name: name.into(),
        };
        let outcome = client
            .send(rpc::QUERY_WRITE, &request.encode_to_vec())
            .await;
        let status = (outcome.code == Code::Ok)
            .then(|| outcome.decode::<bytestream::QueryWriteStatusResponse>());
        status.map(|status| (status.committed_size, status.complete))
    };
    eventually("the cache has the first half", async || {
        progress(&setup.main, &name).await == Some((1000, false))
    })
    .await;
    drop(call);

    // A client that asks is told to start again, whether or not the cache knows the id.
    for name in [&name, &name.replace("7c9e", "0000")] {
        assert_eq!(progress(&setup.untrusted, name).await, Some((0, false)));
    }
    let mut resumed = messages[1].clone();
    resumed.resource_name = name.clone();
    assert_eq!(
        write(&setup.untrusted, &[resumed]).await.code,
        Code::InvalidArgument
    );
    while setup.gate.verdict() != "reject unverifiable_upload" {}

    assert_eq!(write(&setup.untrusted, &messages).await.code, Code::Ok);
    assert!(setup.cache.contents().blobs[&sha256(&good).hash] == good);
    assert_eq!(progress(&setup.untrusted, &name).await, Some((2000, true)));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_gate_cant_verify_passes_only_if_the_backend_is_said_to() {
    let md5 = v2::Digest {
        hash: "098f6bcd4621d373cade4e832627b4f6".into(),
        size_bytes: 4,
    };
    for (keys, verdict) in [
        ("", "reject unverifiable_upload"),
        ("upstream_verifies_digests = true", "accept"),
    ] {
        let mut setup = Setup::with(UncheckedCache::start(false), "", keys).await;
        for (kind, digest, function, compressor) in [
            ("blobs", md5.clone(), 0, 0),
            ("blobs/sha256tree", sha256(b"test"), 8, 0),
            ("compressed-blobs/deflate", sha256(b"test"), 0, 2),
        ] {
            write(
                &setup.untrusted,
                &chunks(&upload_name(kind, &digest), b"test", 2),
            )
            .await;
            let request = batch(function, vec![batch_entry(digest, b"test", compressor)]);
            setup.untrusted.send(rpc::BATCH_UPDATE, &request).await;
            assert_eq!(
                [(); 2].map(|()| setup.gate.verdict()),
                [verdict; 2],
                "{kind}"
            );
        }
        // The gate still verifies the uploads that it is able to.
        let wrong = batch(0, vec![batch_entry(sha256(b"good"), b"evil", 0)]);
        setup.untrusted.send(rpc::BATCH_UPDATE, &wrong).await;
        assert_eq!(setup.gate.verdict(), "reject digest_mismatch");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_backend_gets_no_field_that_the_gate_hasnt_read() {
    let site = Site::new();
    let gate = site.gate_with("", "upstream_instance = 'main'");
    let client = gate.client().await.bearing(&site.token(WEB, &UNTRUSTED));
    let (entry, unknown) = (batch_entry(sha256(b"test"), b"test", 0), field(99, b"new"));
    let expected = v2::BatchUpdateBlobsRequest {
        instance_name: "main".into(),
        requests: vec![entry.clone()],
        digest_function: 1,
    };
    for request in [
        batch(1, vec![entry.clone()]),
        [batch(1, vec![entry.clone()]), unknown.clone()].concat(),
        [
            batch(1, vec![]),
            field(2, &[entry.encode_to_vec(), unknown.clone()].concat()),
        ]
        .concat(),
    ] {
        assert_eq!(
            client.send(rpc::BATCH_UPDATE, &request).await.code,
            Code::Ok
        );
        assert_eq!(site.web.only_call().messages, [expected.encode_to_vec()]);
    }

    let name = upload_name("blobs", &sha256(b"test"));
    let [mut message] = chunks(&name, b"test", 4).try_into().unwrap();
    let client = client.with("build.bazel.remote.execution.v2.resource-name", &name);
    client
        .send(rpc::WRITE, &[message.encode_to_vec(), unknown].concat())
        .await;
    let seen = site.web.only_call();
    let forwarded = seen.metadata["build.bazel.remote.execution.v2.resource-name"]
        .to_str()
        .unwrap();
    assert!(
        forwarded.starts_with("main/uploads/") && !forwarded.contains("7c9e6679"),
        "{forwarded}"
    );
    message.resource_name = forwarded.into();
    assert_eq!(seen.messages, [message.encode_to_vec()]);
}

/// A zstd frame of zeros with the largest window that the gate takes. Each 4 bytes give 128 KiB.
fn bomb(blocks: usize) -> Vec<u8> {
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, (25 - 10) << 3];
    [
        &header[..],
        &[2, 0, 0x10, 0].repeat(blocks - 1),
        &[3, 0, 0x10, 0],
    ]
    .concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bomb_is_refused_at_once_and_within_the_memory_limit() {
    let top = "workers = 1\nmax_buffer_mib = 64\nidle_seconds = 30";
    let setup = Setup::with(UncheckedCache::start(false), top, "").await;
    assert!(zstd::decode_all(&bomb(2)[..]).unwrap() == [0; 256 << 10]);
    // It holds 32 GiB. The stream is left open, so only the expansion can be what ends the call.
    let (digest, bomb) = (sha256(&vec![0; 300_000]), bomb(1 << 18));
    let mut first = chunks(
        &upload_name("compressed-blobs/zstd", &digest),
        &bomb,
        bomb.len(),
    )
    .remove(0);
    first.finish_write = false;
    let mut call = setup.untrusted.open(&rpc::WRITE.path()).await;
    call.send(&first.encode_to_vec()).await;
    let batched = async |size_bytes| {
        let digest = v2::Digest {
            size_bytes,
            ..digest.clone()
        };
        let request = batch(0, vec![batch_entry(digest, &bomb, ZSTD)]);
        setup.untrusted.send(rpc::BATCH_UPDATE, &request).await
    };
    for outcome in [call.outcome().await, batched(300_000).await] {
        assert_eq!(outcome.code, Code::InvalidArgument);
        assert!(
            outcome.message.contains("longer than its digest"),
            "{}",
            outcome.message
        );
    }
    assert_eq!(batched(32 << 30).await.code, Code::ResourceExhausted);
    assert!(setup.cache.contents().blobs.is_empty());
    let Some(peak) = setup.gate.memory("VmHWM") else {
        return skip("/proc, to check memory").unwrap_or(());
    };
    assert!(peak >> 10 < 48, "{peak} kB");
}

#[tokio::test(flavor = "multi_thread")]
async fn decoders_count_against_the_memory_limit() {
    let site = Site::new();
    let gate = site.gate("workers = 1\nmax_buffer_mib = 64\nidle_seconds = 30", "");
    let client = gate.client().await.bearing(&site.token(WEB, &UNTRUSTED));
    // Each upload fills 8 MiB of its decoder's window and then stalls. The tenant's share is 32 MiB.
    let digest = v2::Digest {
        size_bytes: 1 << 30,
        ..sha256(b"")
    };
    let mut start = bomb(65);
    start.truncate(start.len() - 4);
    let first = rpc::write(&upload_name("compressed-blobs/zstd", &digest), &start);
    let mut calls = tokio::task::JoinSet::new();
    for _ in 0..4 {
        let mut call = client.open(&rpc::WRITE.path()).await;
        call.send(&first).await;
        calls.spawn(call.outcome());
    }
    let ended = calls.join_next().await.unwrap().unwrap();
    assert_eq!(ended.code, Code::ResourceExhausted);
    calls.shutdown().await;
    eventually("all memory is given back", async || {
        gate.metric("buffered_bytes").await == 0
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_probe_warns_of_a_backend_that_keeps_a_wrong_blob() {
    let (site, cache) = (Site::new(), UncheckedCache::start(false));
    for (keys, advice) in [
        ("", "turn on the backend's verification, and let nobody"),
        (
            "upstream_verifies_digests = true",
            "remove `upstream_verifies_digests`",
        ),
    ] {
        let keys = format!("upstream = '{}'\n{keys}", cache.url());
        site.sandbox.write(
            "gate.toml",
            format!("mode = 'off'\n[tenants.{WEB}]\n{keys}"),
        );
        let ran = site
            .sandbox
            .line("reapi-gate check --probe --config gate.toml")
            .run()
            .success();
        let warning = ran
            .stderr
            .lines()
            .find(|line| line.contains("kept a blob that doesn't match its digest"));
        assert!(warning.is_some_and(|line| line.contains(advice)), "{ran}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn check_warns_of_the_ways_around_the_gate() {
    let site = Site::new();
    site.keygen("key.pem");
    let check = |verbs: &[&str], keys: &str| {
        let tables = format!(
            "subjects = [{{ sub = 'pod', tenant = '{WEB}', scopes = {verbs:?} }}]\n\
             [exchange]\nissuer = 'https://cache.example.com'\nsigning_key = 'key.pem'\n\
             [[exchange.jobs]]\nissuer = 'https://gitlab.com'\njwks_file = 'jwks.json'\ntenant = '{WEB}'\n\
             claims = {{ project_id = '42', ref_protected = 'true' }}\nscopes = {verbs:?}\n"
        );
        site.sandbox
            .write("gate.toml", site.config_with("", keys) + &tables);
        site.sandbox
            .line("reapi-gate check --config gate.toml")
            .run()
            .success()
            .stderr
    };
    assert_eq!(check(&VERBS, ""), "");
    crate::support::snapshot!(check(&UNTRUSTED, &format!("asset_upstream = '{}'", site.web.url())), @r"
    reapi-gate: warning: remoteexecution:Run is granted without actioncache:Write to subject pod, exchange.jobs[0], which amounts to write access unless the executor sandboxes its actions
    reapi-gate: warning: anyone with cas:Read can make the asset_upstream of spoke-web fetch a URL, and some asset servers pass it to a shell; use one that doesn't, or sandbox it
    ");
}
