//! A folder under kills, a full disk and damaged files. Whatever happens, no caller gets wrong bytes
//! as a success or a result with a missing output, and the folder ends within its limit.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2;
use fastrand::Rng;
use prost::Message;
use tonic::Code;

use crate::client::{Answer, Cache, blob, digest, directory, result_of};
use crate::setup::{Setup, metric, wait_for_index};
use crate::support::gate::{Gate, eventually};
use crate::support::{skip, wrapped};

/// The number of kills, for a long run.
const KILLS: &str = "HALLPASS_TEST_KILLS";

/// An action with a file and a tree of two more as its outputs.
struct Action {
    digest: v2::Digest,
    result: v2::ActionResult,
    blobs: Vec<(v2::Digest, Vec<u8>)>,
}

impl Action {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let sizes = [rng.usize(1..400_000), rng.usize(1..5000), 100];
        let [file, top, deep] = sizes.map(|size| blob(rng.u64(..), size));
        let child = directory(&[digest(&deep)], &[]);
        let (root, children) = (Some(directory(&[digest(&top)], &[&child])), vec![child]);
        let tree = v2::Tree { root, children }.encode_to_vec();
        let mut result = result_of(&[digest(&file)]);
        result.output_directories.push(v2::OutputDirectory {
            path: "tree".to_owned(),
            tree_digest: Some(digest(&tree)),
            ..Default::default()
        });
        Self {
            digest: digest(&seed.to_le_bytes()),
            result,
            blobs: [file, top, deep, tree].map(|it| (digest(&it), it)).into(),
        }
    }

    /// Uploads what the cache says is missing, as a build does.
    async fn upload_outputs(&self, cache: &Cache) -> Answer<()> {
        for (digest, data) in &self.blobs {
            if !(cache.missing(std::slice::from_ref(digest)).await?).is_empty() {
                let path = crate::client::path(digest);
                cache.write(cache.messages(&path, data)).await?;
            }
        }
        Ok(())
    }

    async fn store(&self, cache: &Cache) -> Answer<()> {
        self.upload_outputs(cache).await?;
        cache.set_result(&self.digest, &self.result).await.map(drop)
    }

    /// Whether it is a hit. A hit must be the right result, and all of its outputs must download.
    /// After a miss, an output is either right or not found.
    async fn verify(&self, cache: &Cache) -> bool {
        let found = cache.get_result(&self.digest).await;
        assert!(found == Ok(self.result.clone()) || found == Err(Code::NotFound));
        for (digest, data) in &self.blobs {
            match cache.read(&crate::client::path(digest), 0, 0).await {
                Ok(read) => assert!(read == *data, "wrong bytes for {}", digest.hash),
                Err(code) => assert!(code == Code::NotFound && found.is_err(), "{code:?}"),
            }
        }
        found.is_ok()
    }
}

async fn count_hits(actions: &[Action], cache: &Cache) -> usize {
    let mut hits = 0;
    for action in actions {
        hits += usize::from(action.verify(cache).await);
    }
    hits
}

#[tokio::test(flavor = "multi_thread")]
async fn kills_during_uploads_and_eviction_leave_nothing_wrong() {
    const LIMIT: u64 = 2 << 20;
    let kills = std::env::var(KILLS).map_or(12, |count| count.parse().unwrap());
    // The actions need about three times the limit, so most uploads evict.
    let actions: Arc<Vec<_>> = Arc::new((0..30).map(Action::new).collect());
    let (setup, mut rng) = (Setup::folder(2), Rng::with_seed(1));
    let (mut hits, mut evictions, mut unfinished) = (0, 0, 0);
    for _ in 0..kills {
        let gate = setup.start();
        // Calls are served while the index is still being built.
        hits += count_hits(&actions, &setup.trusted(&gate)).await;
        wait_for_index(&gate).await;
        let is_within_limit = async || setup.disk_usage() <= LIMIT;
        eventually("the folder is within its limit", is_within_limit).await;

        let (progress, mut stored) = tokio::sync::mpsc::unbounded_channel();
        let mut builds = tokio::task::JoinSet::new();
        for build in 0..4 {
            let (actions, mut rng, progress) = (Arc::clone(&actions), rng.fork(), progress.clone());
            let (main, layer) = (setup.trusted(&gate), setup.untrusted(&gate));
            builds.spawn(async move {
                loop {
                    let action = &actions[rng.usize(..actions.len())];
                    let _ = match build {
                        0 => progress.send(action.upload_outputs(&layer).await),
                        _ => progress.send(action.store(&main).await),
                    };
                }
            });
        }
        for _ in 0..rng.usize(1..8) {
            let outcome = stored.recv().await.unwrap();
            assert!(matches!(outcome, Ok(()) | Err(Code::ResourceExhausted)));
        }
        evictions += metric(&gate, "evictions_total").await;
        // This picks the moment of the kill, and waits for nothing.
        tokio::time::sleep(Duration::from_micros(rng.u64(..20_000))).await;
        drop(gate);
        builds.shutdown().await;
        unfinished += usize::from(!setup.site.sandbox.files("cache/web/uploads").is_empty());
        assert!(setup.disk_usage() <= LIMIT);
    }
    eprintln!(
        "{kills} kills, {unfinished} of them with a large upload half-written; {evictions} evictions; {hits} hits verified"
    );
    assert!(hits > 0 && evictions > 0);
}

/// The ways to damage a file. The first three are what a power cut can leave.
const DAMAGE: [fn(&Path, &[u8], &mut Rng); 8] = [
    |file, _, _| fs::write(file, "").unwrap(),
    |file, old, rng| fs::write(file, &old[..rng.usize(..old.len())]).unwrap(),
    |file, old, _| fs::write(file, vec![0; old.len()]).unwrap(),
    |file, _, _| fs::remove_file(file).unwrap(),
    |file, old, _| fs::write(file, [old, b"more"].concat()).unwrap(),
    // Cut at the end of a block, with that block's checksum intact.
    |file, old, _| fs::write(file, &old[..(old.len() - 1).min((128 << 10) + 4)]).unwrap(),
    // One bit, with the time of modification put back.
    |file, old, rng| {
        let (mut new, time) = (old.to_vec(), file.metadata().unwrap().modified().unwrap());
        new[rng.usize(..old.len())] ^= 1 << rng.u8(..8);
        fs::write(file, new).unwrap();
        fs::File::open(file).unwrap().set_modified(time).unwrap();
    },
    // The intact file of another entry, of the same size if there is one.
    |file, old, _| {
        let folders = fs::read_dir(file.ancestors().nth(2).unwrap()).unwrap();
        let files = folders.flat_map(|folder| fs::read_dir(folder.unwrap().path()).unwrap());
        let others = files.map(|other| fs::read(other.unwrap().path()).unwrap());
        let other = others.filter(|other| other != old);
        let other = other.min_by_key(|other| other.len().abs_diff(old.len()));
        fs::write(file, other.unwrap()).unwrap();
    },
];

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_file_is_a_miss_and_the_next_build_repairs_it() {
    let actions: Vec<_> = (0..3).map(Action::new).collect();
    let (setup, mut rng) = (Setup::folder(16), Rng::with_seed(2));
    let (mut gate, mut was_counted) = (setup.start(), false);
    for (round, damage) in DAMAGE.iter().cycle().take(4 * DAMAGE.len()).enumerate() {
        for action in &actions {
            action.store(&setup.trusted(&gate)).await.unwrap();
        }
        let mut files = setup.files();
        files.retain(|file| file.metadata().unwrap().len() > 0);
        assert_eq!(files.len(), 5 * actions.len());
        let file = match round / DAMAGE.len() {
            0 => files.iter().max_by_key(|it| it.metadata().unwrap().len()),
            _ => rng.choice(&files),
        };
        let file = file.unwrap();
        damage(file, &fs::read(file).unwrap(), &mut rng);
        // Each kind of damage is met both by a running gate and by a new one.
        if round / DAMAGE.len() % 2 == 1 {
            drop(gate);
            gate = setup.start();
        }
        let hits = count_hits(&actions, &setup.trusted(&gate)).await;
        // A running gate knows a result's length, so it never reads bytes that were appended.
        let is_harmless = round % DAMAGE.len() == 4 && hits == actions.len();
        assert!(is_harmless || hits == 2, "round {round}: {file:?}, {hits}");
        was_counted |= metric(&gate, "damaged_entries_total").await > 0;
    }
    assert!(was_counted);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_evicts_early_and_the_cache_keeps_working() {
    let setup = Setup::folder(1000);
    let sandbox = &setup.site.sandbox;
    sandbox.write("gate.toml", setup.config());
    fs::create_dir(sandbox.path("cache")).unwrap();
    let flags = match nix::unistd::geteuid().is_root() {
        true => "-m",
        false => "-rm",
    };
    // Only the gate sees this small disk.
    let script = r#"mount -t tmpfs -o size=2m tmpfs cache; exec "$@""#;
    let on_small_disk = |line| {
        let wrapper = ["unshare", flags, "sh", "-ec", script, "-"];
        wrapped(&wrapper, &sandbox.line(line))
    };
    if !on_small_disk("true").status().is_ok_and(|it| it.success()) {
        return skip("a mount namespace (`unshare -m`)").unwrap_or(());
    }
    let serve = on_small_disk("reapi-gate serve --config gate.toml");
    let gate = Gate::spawn(sandbox, serve);
    let cache = setup.trusted(&gate);
    let actions: Vec<_> = (0..30).map(Action::new).collect();
    for action in &actions {
        action.store(&cache).await.unwrap();
        assert!(action.verify(&cache).await);
    }
    gate.wait_to_say("is full, so entries are evicted early");
    assert!((3..15).contains(&count_hits(&actions, &cache).await));

    // The other tenant has nothing to evict, and is told so.
    let too_much = setup.other_tenant(&gate).upload(&blob(0, 1 << 20)).await;
    assert_eq!(too_much, Err(Code::ResourceExhausted));
    assert!(actions[29].verify(&cache).await);
}
