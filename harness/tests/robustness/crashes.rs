//! SIGKILL in the middle of a write leaves no torn or mismatched file, and the next run succeeds.

use std::process::{Command, Stdio};
use std::time::Instant;

use hallpass_harness::{Harness, Identity, names};
use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use super::clients::with_browser;
use crate::support::{Group, Run, Sandbox, harness, tool, wrapped};

/// How many random kills each kind of write gets.
const KILLS: &str = "HALLPASS_TEST_KILLS";

/// A kind of write. Each round writes for the other of two identities, so that a mix would show.
struct Writes {
    name: &'static str,
    sandbox: fn(&Harness) -> Option<Sandbox>,
    command: fn(&Harness, &mut Sandbox, usize) -> Command,
    /// Looks at what a kill left, then runs again.
    check: fn(&Harness, &Sandbox, usize),
}

const DEVELOPERS: [&str; 2] = [names::DEV_A, names::DEV_B];
const ACCOUNTS: [&str; 2] = [names::TERRAFORM, names::TERRAFORM_DATA];

const CACHE: Writes = Writes {
    name: "cache",
    sandbox: |h| Some(Sandbox::new(h, Identity::Developer)),
    command: |_, s, round| {
        s.line(&format!(
            "gcp-auth token --force-refresh --impersonate-service-account {}",
            ACCOUNTS[round % 2]
        ))
    },
    check: |h, s, round| {
        let token = s
            .line("gcp-auth token --impersonate-service-account")
            .arg(ACCOUNTS[round % 2])
            .run()
            .line();
        assert_eq!(h.token_owner(&token).unwrap(), ACCOUNTS[round % 2]);
    },
};

const LOGIN: Writes = Writes {
    name: "login",
    sandbox: with_browser,
    command: |h, s, round| {
        h.configure(|b| b.browser_user = DEVELOPERS[round % 2].into());
        s.line("gcp-auth login")
    },
    check: |h, s, _| {
        let login: Value = serde_json::from_str(&s.read("hallpass/login.json")).unwrap();
        for line in ["gcp-auth token", "gcp-auth token --force-refresh"] {
            assert_eq!(
                login["user"]["email"],
                h.token_owner(&s.line(line).run().line()).unwrap()
            );
        }
    },
};

const TFVARS: Writes = Writes {
    name: "tfvars",
    sandbox: |h| {
        let mut s = Sandbox::new(h, Identity::Developer);
        // With no Terraform to wait for, the kills fall on tfo's own work.
        s.set("TFO_TERRAFORM", "true")
            .write("infra/p/a/main.tf", "");
        Some(s)
    },
    command: |_, s, round| {
        s.write(
            "infra/p/config.json",
            serde_json::json!({"service_account": ACCOUNTS[round % 2]}).to_string(),
        );
        s.line("tfo plan")
    },
    check: |h, s, round| {
        // The owner of the token in the var-file, which any metadata must agree with.
        let owner = || {
            let owner = h
                .token_owner(
                    s.read("infra/p/development.local.tfvars")
                        .split('"')
                        .nth(1)
                        .unwrap(),
                )
                .unwrap();
            if s.path("infra/p/.token_metadata").exists() {
                let metadata: Value =
                    serde_json::from_str(&s.read("infra/p/.token_metadata")).unwrap();
                assert_eq!(metadata["service_account"], owner);
            }
            owner
        };
        owner();
        s.line("tfo plan").run().success();
        assert_eq!(owner(), ACCOUNTS[round % 2]);
    },
};

impl Writes {
    fn check(&self, harness: &Harness, sandbox: &Sandbox, round: usize) {
        for path in sandbox
            .files("hallpass")
            .iter()
            .filter(|path| path.extension().is_some_and(|e| e == "json"))
        {
            assert!(
                serde_json::from_str::<Value>(&sandbox.read(path)).is_ok(),
                "{} is torn",
                path.display()
            );
        }
        (self.check)(harness, sandbox, round);
    }

    /// Kills at seeded random moments within the length of a whole run.
    fn at_random_moments(&self) {
        let wanted: usize = std::env::var(KILLS).map_or(15, |count| count.parse().unwrap());
        let h = harness();
        let Some(mut s) = (self.sandbox)(&h) else {
            return;
        };
        let started = Instant::now();
        (self.command)(&h, &mut s, 0).run().success();
        let (mut length, mut random) = (started.elapsed(), fastrand::Rng::with_seed(7));
        let (mut kills, mut round) = (0, 0);
        while kills < wanted {
            round += 1;
            let mut command = (self.command)(&h, &mut s, round);
            let mut victim = Group::spawn(
                command
                    .stdin(Stdio::null())
                    .stdout(Stdio::null())
                    .stderr(Stdio::null()),
            );
            std::thread::sleep(length.mul_f64(random.f64()));
            let _ = kill(victim.pid(), Signal::SIGKILL);
            let status = victim.child.wait().unwrap();
            drop(victim);
            assert!(status.code().is_none_or(|code| code == 0), "{status}");
            // Adapt the range of kill times to the machine's speed, so that about one run in six
            // finishes.
            length = length.mul_f64(if status.success() { 0.9 } else { 1.02 });
            kills += usize::from(!status.success());
            self.check(&h, &s, round);
        }
        eprintln!("{}: {kills} kills in {round} runs", self.name);
    }

    /// A write lasts microseconds, so a random kill seldom hits it. This kills the process at each
    /// of the write's system calls.
    fn at_each_system_call(&self) {
        let h = harness();
        let (Some(_), Some(mut s)) = (tool("strace"), (self.sandbox)(&h)) else {
            return;
        };
        (self.command)(&h, &mut s, 0).run().success();
        let (mut round, mut report) = (0, Vec::new());
        for calls in ["/^rename", "/^unlink", "/^f(data)?sync", "flock", "write"] {
            let survives = |nth: &usize| {
                round += 1;
                let (trace, inject) = (
                    format!("trace={calls}"),
                    format!("inject={calls}:signal=KILL:when={nth}"),
                );
                let strace = ["strace", "-o", "/dev/null", "-e", &trace, "-e", &inject];
                let ran = wrapped(&strace, &(self.command)(&h, &mut s, round)).run();
                self.check(&h, &s, round);
                ran.code.is_some() && ran.success().code.is_some()
            };
            report.push((calls, (1..).find(survives).unwrap() - 1));
        }
        eprintln!("{}: kills at {report:?}", self.name);
        assert!(report[0].1 > 0, "no kill came at a rename");
    }
}

#[test]
fn the_cache_survives_kills_at_random_moments() {
    CACHE.at_random_moments();
}

#[test]
fn the_login_survives_kills_at_random_moments() {
    LOGIN.at_random_moments();
}

#[cfg(target_os = "linux")]
#[test]
fn the_cache_survives_a_kill_at_each_system_call() {
    CACHE.at_each_system_call();
}

#[cfg(target_os = "linux")]
#[test]
fn the_login_survives_a_kill_at_each_system_call() {
    LOGIN.at_each_system_call();
}

#[test]
fn the_var_file_survives_kills_at_random_moments() {
    TFVARS.at_random_moments();
}

#[cfg(target_os = "linux")]
#[test]
fn the_var_file_survives_a_kill_at_each_system_call() {
    TFVARS.at_each_system_call();
}
