//! A folder's limit, its order of eviction, and what happens to it at a restart or a reload.

use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use tonic::Code;

use crate::client::{Cache, blob, digest, path, result_of};
use crate::setup::{Setup, metric, wait_for_index};
use crate::support::Run;
use crate::support::gate::eventually;

const MIB: u64 = 1 << 20;
/// A folder of 2 MiB holds nine blobs of this size.
const SIZE: usize = 200_000;

async fn upload_all(cache: &Cache, seeds: std::ops::Range<u64>) -> Vec<Digest> {
    let mut digests = Vec::new();
    for seed in seeds {
        digests.push(cache.upload(&blob(seed, SIZE)).await.unwrap());
    }
    digests
}

#[tokio::test(flavor = "multi_thread")]
async fn the_least_recently_used_go_first_and_a_hit_uses_its_outputs() {
    let setup = Setup::folder(2);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let (old, action) = (upload_all(&cache, 0..9).await, digest(b"action"));
    let result = result_of(&old[..1]);
    cache.set_result(&action, &result).await.unwrap();
    assert_eq!(metric(&gate, "entries").await, 10);
    assert_eq!(metric(&gate, "evictions_total").await, 0);

    cache.get_result(&action).await.unwrap();
    assert!(cache.has(&old[1]).await);
    cache.download(&old[2]).await.unwrap();
    upload_all(&cache, 9..12).await;
    assert_eq!(cache.missing(&old).await.unwrap(), old[3..6]);
    assert_eq!(metric(&gate, "evictions_total").await, 3);
    assert_eq!(metric(&gate, "limit_bytes").await, 2 * MIB);
    assert!((9 * SIZE as u64..2 * MIB).contains(&metric(&gate, "bytes").await));
    assert!(setup.disk_usage() <= 2 * MIB);
}

/// On some filesystems, a folder that has held many names stays large.
#[tokio::test(flavor = "multi_thread")]
async fn the_limit_holds_when_large_entries_replace_many_small_ones() {
    let setup = Setup::folder(16);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    for batch in 0..39 {
        let blobs = (batch * 100..(batch + 1) * 100).map(|seed| blob(seed, 8));
        let blobs: Vec<_> = blobs.map(|data| (digest(&data), data)).collect();
        cache.batch_update(&blobs).await.unwrap();
    }
    upload_all(&cache, 5000..5090).await;
    let is_within_limit = async || setup.disk_usage() <= 16 * MIB;
    for seed in 6000..6005 {
        cache.upload(&blob(seed, SIZE / 4)).await.unwrap();
        eventually("the folder is within its limit", is_within_limit).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_entries_and_their_order_survive_a_restart() {
    let setup = Setup::folder(2);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let old = upload_all(&cache, 0..9).await;
    for digest in old.iter().rev() {
        assert!(cache.has(digest).await);
    }
    gate.stop();

    let gate = setup.start();
    let cache = setup.trusted(&gate);
    wait_for_index(&gate).await;
    assert_eq!(metric(&gate, "entries").await, 9);
    upload_all(&cache, 9..11).await;
    assert_eq!(cache.missing(&old).await.unwrap(), old[7..]);
    assert_eq!(cache.download(&old[0]).await, Ok(old[0].clone()));
}

#[tokio::test(flavor = "multi_thread")]
async fn layers_take_free_room_but_push_out_no_more_than_their_share() {
    let setup = Setup::folder(2);
    let gate = setup.start();
    let (main, layer) = (setup.trusted(&gate), setup.untrusted(&gate));
    let first = upload_all(&layer, 100..109).await;
    assert_eq!(layer.missing(&first).await, Ok(Vec::new()));

    // Main needs one of the layer's blobs, and so doesn't upload it. That makes it main's.
    assert!(main.has(&first[0]).await);
    let mut mains = upload_all(&main, 0..8).await;
    mains.push(first[0].clone());
    assert_eq!(main.missing(&mains).await, Ok(Vec::new()));
    // Nor does a layer's upload of main's blob make it the layer's.
    upload_all(&layer, 7..8).await;
    assert_eq!(metric(&gate, "layer_bytes").await, 0);
    gate.stop();

    let gate = setup.start();
    let (main, layer) = (setup.trusted(&gate), setup.untrusted(&gate));
    wait_for_index(&gate).await;
    let flood = upload_all(&layer, 200..230).await;
    assert!(layer.has(&flood[29]).await);
    let pushed_out = main.missing(&mains).await.unwrap().len();
    assert!((1..=2).contains(&pushed_out), "{pushed_out}");
    let too_large = layer.upload(&blob(300, 4 * SIZE)).await;
    assert_eq!(too_large, Err(Code::ResourceExhausted));
    assert_eq!(main.missing(&mains).await.unwrap().len(), pushed_out);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_is_too_large_or_only_announced_evicts_nothing() {
    let setup = Setup::folder(2);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let kept = upload_all(&cache, 0..9).await;
    for (size_bytes, expected) in [
        (3 << 20, Code::ResourceExhausted),
        (i64::MAX, Code::ResourceExhausted),
        (1 << 20, Code::InvalidArgument),
    ] {
        let announced = Digest {
            size_bytes,
            ..digest(b"large")
        };
        let messages = cache.messages(&path(&announced), b"large");
        assert_eq!(cache.write(messages).await, Err(expected));
    }
    assert_eq!(cache.missing(&kept).await, Ok(Vec::new()));
    assert_eq!(
        setup.files().len(),
        kept.len() + 1,
        "entries, and the marker"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_keeps_the_folder_and_only_an_accepted_one_changes_its_limit() {
    let mut setup = Setup::folder(2);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    let all = upload_all(&cache, 0..9).await;
    let reload = |setup: &Setup, top: &str| {
        let config = format!("{top}\n{}", setup.config());
        setup.site.sandbox.write("gate.toml", config);
        gate.reload()
    };

    setup.keys = "store = './other/../cache/TENANT/'\nmax_store_mib = 1".to_owned();
    assert!(!reload(&setup, "operation_keys = ['absent.pem']"));
    assert_eq!(metric(&gate, "limit_bytes").await, 2 * MIB);
    assert!(reload(&setup, ""));
    eventually("it has shrunk", async || setup.disk_usage() <= MIB).await;
    let is_done = async || metric(&gate, "entries").await == 4;
    eventually("the eviction has ended", is_done).await;
    assert_eq!(cache.missing(&all).await.unwrap(), all[..5]);

    // The folder is given up, and later opened again.
    for (folder, is_there) in [("elsewhere", false), ("cache", true)] {
        setup.keys = format!("store = '{folder}/TENANT'");
        assert!(reload(&setup, ""), "{}", gate.stderr());
        assert_eq!(cache.has(&all[8]).await, is_there);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_gate_is_locked_out_but_check_is_not() {
    let setup = Setup::folder(2);
    let sandbox = &setup.site.sandbox;
    let check = || sandbox.line("reapi-gate check --config gate.toml").run();
    sandbox.write("gate.toml", setup.config());
    check().success();
    assert!(!sandbox.path("cache").exists());

    let gate = setup.start();
    check().success();
    let second = sandbox.line("reapi-gate serve --config gate.toml").run();
    assert!(second.error().contains("another gate is using the store"));
    setup.trusted(&gate).upload(b"still served").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_the_folder_clears_the_cache_of_a_running_gate() {
    let setup = Setup::folder(2);
    let gate = setup.start();
    let cache = setup.trusted(&gate);
    for data in [blob(1, 10), blob(2, SIZE)] {
        let stored = cache.upload(&data).await.unwrap();
        std::fs::remove_dir_all(setup.site.sandbox.path("cache/web")).unwrap();
        assert!(!cache.has(&stored).await);
        cache.upload(&data).await.unwrap();
        assert_eq!(cache.download(&stored).await, Ok(stored));
    }
    gate.stop();
    setup.start().stop();
}

/// `rm -r` leaves a subfolder behind when an upload writes to it meanwhile.
#[tokio::test(flavor = "multi_thread")]
async fn a_half_deleted_folder_is_repaired_unless_it_holds_other_files() {
    let setup = Setup::folder(2);
    let (gate, sandbox) = (setup.start(), &setup.site.sandbox);
    let (cache, action) = (setup.trusted(&gate), digest(b"action"));
    std::fs::remove_file(sandbox.path("cache/web/reapi-gate-store-v1")).unwrap();
    std::fs::remove_dir_all(sandbox.path("cache/web/results")).unwrap();
    let (other_file, result) = (sandbox.write("cache/web/notes.txt", ""), result_of(&[]));
    assert_eq!(
        cache.set_result(&action, &result).await,
        Err(Code::Unavailable)
    );
    std::fs::remove_file(other_file).unwrap();
    cache.set_result(&action, &result).await.unwrap();
    gate.stop();
    let gate = setup.start();
    assert_eq!(setup.trusted(&gate).get_result(&action).await, Ok(result));
}

/// A folder that this release wrote must stay readable, so its bytes are spelled out here.
#[tokio::test(flavor = "multi_thread")]
async fn a_folder_of_version_1_is_read() {
    let (setup, stored) = (Setup::folder(2), digest(b"hello"));
    let sandbox = &setup.site.sandbox;
    sandbox.write("cache/web/reapi-gate-store-v1", "");
    let file = format!("cache/web/blobs/2/{}", stored.hash);
    sandbox.write(file, b"hello\x40\x15\xeb\xc8");
    let gate = setup.start();
    assert_eq!(setup.trusted(&gate).download(&stored).await, Ok(stored));
}
