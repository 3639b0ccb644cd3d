//! Runs the user's command, forwards each signal to it once, and ends any processes that it leaves.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpgrp, tcgetpgrp};
use signal_hook::iterator::Signals;

/// How long a leftover process has to exit after SIGTERM, before it gets SIGKILL.
const GRACE: Duration = Duration::from_secs(5);

/// Runs `command` and returns its exit status as a shell reports it. `signals` must include
/// SIGCHLD.
pub(crate) fn run(mut command: Command, signals: &mut Signals) -> io::Result<u8> {
    // As a subreaper, this process adopts daemons such as Bazel's server, and so can end them.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    // At a terminal the command stays in our process group, so that it can read input and get
    // Ctrl-C.
    // Elsewhere it gets its own group, since a signal sent to ours would reach it twice.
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

/// Reaps every child that has exited, and returns the status of `wanted` if it is one of them.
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

/// Ends our remaining children. We adopt the children of each one that exits, so this repeats.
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

/// This process's children, on systems with `/proc`. A child's id isn't reused until it is reaped.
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
