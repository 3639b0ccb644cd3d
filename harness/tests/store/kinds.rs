//! Every kind of store passes the conformance suite, and keeps the gate's own promises.

use bazel_remote_apis::build::bazel::remote::execution::v2;
use prost::Message;
use serde_json::json;
use tonic::Code;

use crate::client::{Cache, blob, digest, directory, path, result_of};
use crate::setup::Setup;
use crate::support::gate::{Gate, WEB, claims, rpc, with};
use crate::support::{Casd, harness};
use crate::{conformance, servers};

async fn check(setup: &Setup) {
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    // The suite skips what isn't offered.
    let offered = cache.capabilities().await.cache_capabilities.unwrap();
    assert_eq!(offered.digest_functions, [1, 9]);
    assert_eq!(offered.supported_compressors, [1]);
    assert_eq!(offered.supported_batch_update_compressors, [1]);
    assert!(offered.max_batch_total_size_bytes > 0);
    let failures = conformance::failures(&cache).await;
    assert!(failures.is_empty(), "{failures:?}\n{}", gate.stderr());

    tenants_are_isolated(setup, &gate).await;
    inlined_outputs_are_verified_and_stored(&cache).await;
    an_untrusted_caller_changes_nothing(setup, &gate).await;
    a_layer_is_private(setup, &gate).await;
    gate.stop();
}

async fn tenants_are_isolated(setup: &Setup, gate: &Gate) {
    let (ours, theirs) = (setup.trusted(gate), setup.other_tenant(gate));
    let secret = [ours.upload(b"a secret").await.unwrap()];
    let [action] = &secret;
    ours.set_result(action, &result_of(&[])).await.unwrap();
    assert_eq!(theirs.missing(&secret).await, Ok(secret.to_vec()));
    assert_eq!(theirs.download(action).await, Err(Code::NotFound));
    let batch = theirs.batch_read(&secret).await;
    assert_eq!(batch, Ok(vec![Err(Code::NotFound)]));
    assert_eq!(theirs.get_result(action).await, Err(Code::NotFound));

    let mut other_instance = ours.clone();
    other_instance.instance = "web-linux".to_owned();
    assert_eq!(other_instance.get_result(action).await, Ok(result_of(&[])));
}

async fn inlined_outputs_are_verified_and_stored(cache: &Cache) {
    let (action, output) = (digest(b"inlines"), digest(b"inlined"));
    let with = |contents: &[u8]| {
        let mut result = result_of(std::slice::from_ref(&output));
        result.output_files[0].contents = contents.to_vec();
        result
    };
    let forged = cache.set_result(&action, &with(b"changed")).await;
    assert_eq!(forged, Err(Code::InvalidArgument));
    assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
    cache.set_result(&action, &with(b"inlined")).await.unwrap();
    assert_eq!(cache.get_result(&action).await, Ok(with(b"inlined")));
    assert_eq!(cache.download(&output).await, Ok(output));
}

async fn an_untrusted_caller_changes_nothing(setup: &Setup, gate: &Gate) {
    let (main, other) = (setup.trusted(gate), setup.untrusted(gate));
    let offered = other.capabilities().await.cache_capabilities.unwrap();
    assert!(!(offered.action_cache_update_capabilities.unwrap()).update_enabled);
    let stored = main.upload(&blob(1, 200_000)).await.unwrap();
    let forged = other.messages(&path(&stored), &blob(2, 200_000));
    assert_eq!(other.write(forged).await, Err(Code::InvalidArgument));
    // Under another function the stored bytes don't fit, which must not mark them as damaged.
    let as_blake3 = path(&stored).replace("blobs/", "blobs/blake3/");
    let _ = other.read(&as_blake3, 0, 0).await;
    let result = v2::ActionResult::default();
    let written = other.set_result(&stored, &result).await;
    assert_eq!(written, Err(Code::PermissionDenied));
    assert!(main.has(&stored).await);
    assert_eq!(main.download(&stored).await, Ok(stored));
}

async fn a_layer_is_private(setup: &Setup, gate: &Gate) {
    let [ours, theirs] = ["pull/1", "pull/2"].map(|layer| {
        let verbs = ["cas:Read", "cas:Write", "actioncache:Read"];
        let claims = with(claims(WEB, &verbs), json!({"layer": layer}));
        Cache::new(gate.address, WEB, setup.site.key.sign(&claims))
    });
    let (main, action) = (setup.trusted(gate), digest(b"layered"));
    let result = result_of(&[ours.upload(b"a layer's output").await.unwrap()]);
    ours.set_result(&action, &result).await.unwrap();
    assert_eq!(ours.get_result(&action).await, Ok(result));
    assert_eq!(theirs.get_result(&action).await, Err(Code::NotFound));
    assert_eq!(main.get_result(&action).await, Err(Code::NotFound));
    main.set_result(&action, &result_of(&[])).await.unwrap();
    assert_eq!(ours.get_result(&action).await, Ok(result_of(&[])));
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_to_a_store_are_limited_audited_and_counted_like_any_other() {
    let mut setup = Setup::folder(8);
    setup.keys += "\nlimits = { max_blob_bytes = 100 }";
    let mut gate = setup.start();
    let cache = setup.trusted(&gate);
    let action = cache.upload(b"small").await.unwrap();
    assert_eq!(gate.verdict(), "accept");
    assert_eq!(cache.upload(&[0; 101]).await, Err(Code::ResourceExhausted));
    assert_eq!(gate.verdict(), "reject too_large");
    let forged = cache.messages(&path(&action), b"SMALL");
    assert_eq!(cache.write(forged).await, Err(Code::InvalidArgument));
    assert_eq!(gate.verdict(), "reject digest_mismatch");
    assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
    assert_eq!(gate.verdict(), "accept");
    let misses = format!("action_cache_lookups_total{{tenant=\"{WEB}\",result=\"miss\"}}");
    assert_eq!(gate.metric(&misses).await, 1);
    let raw = setup.site.client(&gate, WEB).await;
    assert_eq!(raw.call(rpc::EXECUTE, WEB).await.code, Code::Unimplemented);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mutated_request_or_tree_gets_an_answer_and_changes_no_blob() {
    let (setup, mut rng) = (Setup::folder(8), fastrand::Rng::with_seed(3));
    let gate = setup.start();
    let (cache, raw) = (setup.trusted(&gate), setup.site.client(&gate, WEB).await);
    let kept = cache.upload(b"kept").await.unwrap();
    let mut mutate = |mut bytes: Vec<u8>| {
        let at = rng.usize(..bytes.len());
        match rng.u8(..4) {
            0 => bytes.truncate(at),
            1 => bytes.extend_from_within(at..),
            2 => drop(bytes.splice(at..at, [0xff; 9])),
            _ => bytes[at] = rng.u8(..),
        }
        bytes
    };
    let root = directory(std::slice::from_ref(&kept), &[&directory(&[], &[])]);
    let tree = v2::Tree {
        root: Some(root.clone()),
        children: vec![directory(&[], &[])],
    };
    for _ in 0..60 {
        for method in rpc::ALL {
            let outcome = raw.send(method, &mutate(method.request(WEB))).await;
            assert!(!matches!(outcome.code, Code::Unavailable | Code::Internal));
        }
        let [tree, root] = [tree.encode_to_vec(), root.encode_to_vec()].map(&mut mutate);
        let (tree, root) = (cache.upload(&tree).await, cache.upload(&root).await);
        let pages = cache.get_tree(root.as_ref().unwrap(), 1, "").await;
        // The test client itself returns INTERNAL for a stored directory that it can't decode.
        let is_expected = matches!(pages, Ok(_) | Err(Code::InvalidArgument | Code::Internal));
        assert!(is_expected, "{pages:?}");
        let mut result = result_of(&[]);
        result.output_directories.push(v2::OutputDirectory {
            tree_digest: tree.ok(),
            root_directory_digest: root.ok(),
            ..Default::default()
        });
        cache.set_result(&kept, &result).await.unwrap();
        let found = cache.get_result(&kept).await;
        assert!(found == Ok(result) || found == Err(Code::NotFound));
    }
    assert_eq!(cache.download(&kept).await, Ok(kept));
    gate.stop();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_blob_is_held_whole_in_memory() {
    const MIB: usize = 96;
    let Some(nginx) = servers::nginx("dav_methods PUT MKCOL;") else {
        return;
    };
    let data = blob(1, 1 << 20).repeat(MIB);
    for setup in [Setup::folder(200), Setup::web_dav(&nginx)] {
        let gate = setup.start();
        let cache = setup.trusted(&gate);
        cache.upload(b"warms the gate up").await.unwrap();
        let Some(before) = gate.memory("VmHWM:") else {
            return;
        };
        let stored = cache.upload(&data).await.unwrap();
        assert_eq!(cache.download(&stored).await, Ok(stored));
        let grown_mib = (gate.memory("VmHWM:").unwrap() - before) >> 10;
        assert!(grown_mib < MIB as u64 / 4, "{grown_mib} MiB");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_conforms() {
    check(&Setup::folder(64)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cloud_storage_conforms() {
    check(&Setup::cloud_storage(&harness())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn s3_conforms() {
    let mut setup = Setup::new("");
    let Some(moto) = servers::moto(&mut setup.site.sandbox) else {
        return;
    };
    let keys = |bucket| {
        let endpoint = moto.address;
        format!(
            "store = 's3://{bucket}/TENANT'\nstore_endpoint = 'http://{endpoint}'\nstore_timeout_seconds = 100"
        )
    };
    setup.keys = keys("cache");
    check(&setup).await;

    // Neither a bucket that doesn't exist nor a wrong key is a miss.
    let action = digest(b"an action");
    setup.keys = keys("misspelt");
    let gate = setup.start();
    let found = setup.trusted(&gate).get_result(&action).await;
    assert_eq!(found, Err(Code::Unavailable));
    gate.wait_to_say("HTTP 404 NoSuchBucket; check that the bucket exists");
    setup.keys = keys("cache");
    setup.site.sandbox.set("AWS_SECRET_ACCESS_KEY", "wrong");
    let gate = setup.start();
    let found = setup.trusted(&gate).get_result(&action).await;
    assert_eq!(found, Err(Code::Unavailable));
    gate.wait_to_say("HTTP 403 SignatureDoesNotMatch");
}

/// This nginx wants a password, and stores a file only in a collection that exists.
#[tokio::test(flavor = "multi_thread")]
async fn web_dav_conforms() {
    let settings =
        r#"dav_methods PUT MKCOL; if ($http_authorization != "Basic c2VjcmV0") { return 401; }"#;
    let Some(nginx) = servers::nginx(settings) else {
        return;
    };
    let mut setup = Setup::web_dav(&nginx);
    setup.site.sandbox.write("password", "Basic c2VjcmV0\n");
    setup.keys += "\nupstream_headers = { authorization = { file = 'password' } }";
    check(&setup).await;
}

/// Runs the suite against a cache that we didn't write, to validate the suite itself. Each check
/// that BuildBox fails was compared with the API's specification again.
#[tokio::test(flavor = "multi_thread")]
async fn buildbox_passes_the_suite_but_for_its_known_departures() {
    let Some(casd) = Casd::start(WEB) else { return };
    let cache = Cache::new(&casd.url()["grpc://".len()..], WEB, "unread".to_owned());
    let departures = [
        // It finds a blob by its hash alone.
        "a_digest_includes_its_size",
        // It refuses a limit that reaches past the end.
        "a_read_s_limit_may_pass_the_end",
        // It ignores a wrong offset.
        "a_write_keeps_to_its_offsets",
        // It has no QueryWriteStatus.
        "a_finished_write_is_reported_complete",
    ];
    assert_eq!(conformance::failures(&cache).await, departures);
}
