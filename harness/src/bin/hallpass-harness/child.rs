//! Running the user's command: signals reach it once, and nothing that it starts outlives it.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpgrp, tcgetpgrp};
use signal_hook::iterator::Signals;

/// How long what the command left running has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);

/// Runs `command` to its end, and gives its status as a shell would. `signals` includes SIGCHLD.
pub(crate) fn run(mut command: Command, signals: &mut Signals) -> io::Result<u8> {
    // Daemons, such as Bazel's server, then become our children and not init's.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    // At a terminal it stays in our group, to read the keyboard and get Ctrl-C from there.
    // Anywhere else it gets its own, or a signal to our group would reach it twice.
    let at_terminal = File::open("/dev/tty").is_ok_and(|tty| tcgetpgrp(tty) == Ok(getpgrp()));
    if !at_terminal {
        command.process_group(0);
    }
    let child = Pid::from_raw(command.spawn()?.id().cast_signed());

    let status = loop {
        if let Some(status) = reap(child) {
            break status;
        }
        for signal in signals
            .wait()
            .filter_map(|number| Signal::try_from(number).ok())
        {
            let _ = match signal {
                Signal::SIGCHLD => Ok(()),
                Signal::SIGINT | Signal::SIGQUIT if at_terminal => Ok(()),
                _ if at_terminal => kill(child, signal),
                _ => killpg(child, signal),
            };
        }
    };
    if !at_terminal && !cfg!(target_os = "linux") {
        let _ = killpg(child, Signal::SIGTERM);
    }
    end_leftovers(child);
    Ok(status)
}

/// Collects every child that has ended, and gives the status of `wanted` if it is one of them.
fn reap(wanted: Pid) -> Option<u8> {
    let mut found = None;
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(pid, code)) if pid == wanted => found = Some(code as u8),
            Ok(WaitStatus::Signaled(pid, signal, _)) if pid == wanted => {
                found = Some(128 + signal as u8)
            }
            Ok(WaitStatus::StillAlive) | Err(_) => return found,
            Ok(_) => {}
        }
    }
}

/// Ends our remaining children. Each death hands us the dead one's children, so it goes in rounds.
fn end_leftovers(command: Pid) {
    let (start, mut asked) = (Instant::now(), Vec::new());
    while start.elapsed() < GRACE * 2 {
        reap(command);
        let left = children();
        if left.is_empty() {
            return;
        }
        for pid in left {
            if start.elapsed() > GRACE {
                let _ = kill(pid, Signal::SIGKILL);
            } else if !asked.contains(&pid) {
                let _ = kill(pid, Signal::SIGTERM);
                asked.push(pid);
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// This process's children, where there is a `/proc`. An id can't be reused until we collect it.
fn children() -> Vec<Pid> {
    let us = std::process::id().to_string();
    let if_ours = |entry: std::fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        // `PID (NAME) STATE PARENT ...`, where the name may hold anything.
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        (stat.rsplit_once(") ")?.1.split(' ').nth(1)? == us).then(|| Pid::from_raw(pid))
    };
    std::fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(if_ours)
        .collect()
}
