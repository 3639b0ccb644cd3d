//! Random histories of one cache. After each step, `tfo init` must have done what Terraform does alone.

use super::server::{LOCK, Server, Source, start, with_wrong_checksums, without};
use crate::support::Run;

/// Sets the number of steps, for a long run.
const STEPS: &str = "HALLPASS_TEST_PROVIDER_STEPS";
const SEED: &str = "HALLPASS_TEST_PROVIDER_SEED";

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// The lines that say which version and which checksums are locked.
fn selections(lock: Option<&str>) -> Vec<&str> {
    let lines = lock.unwrap_or_default().lines().map(str::trim);
    lines
        .filter(|line| line.starts_with('"') || line.starts_with("version"))
        .collect()
}

#[test]
fn init_gives_the_result_and_the_lock_file_of_terraform_alone() {
    let Some((mut repo, first)) = start(Source::Registry) else {
        return;
    };
    let servers = [first, Server::start("another build").unwrap()];
    let seed = number(SEED, 1);
    let mut random = fastrand::Rng::with_seed(seed);
    // Lock files that Terraform has made, each with the number of the server whose build it is for.
    let mut known_locks = vec![(0, repo.new_lock(">= 1.0"))];
    for step in 0..number(STEPS, 24) {
        // Mostly the same server, so that the cache is often of use.
        let build = usize::from(random.u8(..5) == 0);
        let server = &servers[build];
        let source = random.choice([Source::Mirror, Source::Registry]).unwrap();
        server.serve(&mut repo, source);
        server.offer(random.choice(["1.0.0", "1.0.0 1.1.0"]).unwrap());
        let constraint = random.choice([">= 1.0", ">= 1.0", "1.0.0"]).unwrap();
        let args = random
            .choice(["", "", "", "-upgrade", "-lockfile=readonly"])
            .unwrap();
        let (known_build, known) = random.choice(&known_locks).unwrap();
        let stray = format!("hashes = [\n    \"zh:{}\",", "0".repeat(64));
        let kind = random.u8(..8);
        let lock = match kind {
            0..3 => None,
            3 | 4 => Some(known.clone()),
            5 => Some(without(known, "h1:")),
            6 => Some(known.replace("hashes = [", &stray)),
            _ => Some(with_wrong_checksums(known)),
        };
        let stored = repo.programs();
        match (random.u8(..16), random.choice(&stored)) {
            (0, _) => drop(repo.tfo("clean --providers")),
            (1, Some(program)) => std::fs::write(program, "damaged").unwrap(),
            _ => {}
        }

        let (alone, expected) = repo.terraform_alone(constraint, lock.as_deref(), args);
        repo.demo_module("m", constraint, lock.as_deref());
        let ours = repo.tfo(&format!("init -- {args}"));
        let actual = std::fs::read_to_string(repo.path(&format!("m/{LOCK}"))).ok();
        let story = format!(
            "seed {seed}, step {step}: {source:?} {constraint} {args}\n{lock:?}\n{alone}\n{ours}"
        );
        // As with any plugin cache, a stored build that the lock file accepts needs no download, so
        // it doesn't matter that the server now has another.
        let may_be_stored = (3..7).contains(&kind) && *known_build != build;
        let is_saved_by_cache = may_be_stored && (alone.code, ours.code) == (Some(1), Some(0));
        assert!(ours.code == alone.code || is_saved_by_cache, "{story}");
        let (actual_lines, expected_lines) = (
            selections(actual.as_deref()),
            selections(expected.as_deref()),
        );
        // After a download, Terraform adds any signed checksums that an entry lacks, and sorts the
        // list. With a cache it may have no need to download, and then the entry stays as it was.
        let locked = selections(lock.as_deref());
        let is_kept = !locked.is_empty()
            && locked.iter().all(|line| actual_lines.contains(line))
            && actual_lines
                .iter()
                .all(|line| expected_lines.contains(line));
        assert!(
            actual_lines == expected_lines || is_kept || is_saved_by_cache,
            "{story}\n{actual:?}\n{expected:?}"
        );

        // Terraform says this only if the module's package matches the lock file.
        if ours.code == Some(0) && !args.contains("readonly") {
            let again = repo
                .line("terraform -chdir=m init -lockfile=readonly")
                .run();
            assert!(
                again.stdout.contains("Using previously-installed"),
                "{story}\n{again}"
            );
        }
        if lock.is_none() {
            known_locks.extend(expected.map(|lock| (build, lock)));
        }
        std::fs::remove_dir_all(repo.path("m")).unwrap();
    }
}
