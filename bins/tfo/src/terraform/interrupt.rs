//! Turns any number of signals into exactly one interrupt for each child.
//!
//! One SIGINT makes Terraform save its state and unlock. A second, or a SIGHUP, loses resources.
//! So each child has a session of its own, where the terminal's signals don't reach it.

use std::collections::HashSet;
use std::io;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Default)]
pub(crate) struct Interrupts(Mutex<State>);

#[derive(Default)]
struct State {
    raised: bool,
    children: HashSet<u32>,
}

impl Interrupts {
    /// From now on, signals no longer end this process.
    pub(crate) fn catch() -> io::Result<Arc<Self>> {
        let interrupts = Arc::new(Self::default());
        #[cfg(unix)]
        unix::listen(Arc::clone(&interrupts))?;
        Ok(interrupts)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        crate::sync::locked(&self.0)
    }

    pub(crate) fn raised(&self) -> bool {
        self.state().raised
    }

    /// Starts a child, unless the run was interrupted.
    pub(super) fn spawn(&self, command: &mut Command) -> io::Result<Option<Child>> {
        let mut state = self.state();
        if state.raised {
            return Ok(None);
        }
        #[cfg(unix)]
        unix::detach(command);
        let child = command.spawn()?;
        state.children.insert(child.id());
        Ok(Some(child))
    }

    /// Stops tracking a child. Call it before the child is reaped, after which its id may be reused.
    pub(super) fn forget(&self, child: &Child) {
        self.state().children.remove(&child.id());
    }
}

#[cfg(unix)]
mod unix {
    use hallpass_core::internal::cli::say;
    use nix::sys::signal::{Signal, kill};
    use nix::unistd::Pid;
    use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

    use super::{Arc, Command, Interrupts, io};

    /// Keeps the terminal's signals from reaching the child, by giving it a new session. A new
    /// process group isn't enough: a background group that prompts on the terminal, as git or sudo
    /// may, is stopped for ever. In a new session there is no terminal, so the prompt fails
    /// instead.
    #[allow(unsafe_code)]
    pub(super) fn detach(command: &mut Command) {
        // If `tfo` has no terminal, a process group is enough, and needs no costly fork.
        if std::fs::File::open("/dev/tty").is_err() {
            std::os::unix::process::CommandExt::process_group(command, 0);
            return;
        }
        let new_session = || nix::unistd::setsid().map(drop).map_err(io::Error::from);
        // SAFETY: `setsid` is async-signal-safe, and the closure allocates nothing.
        unsafe { std::os::unix::process::CommandExt::pre_exec(command, new_session) };
    }

    pub(super) fn listen(interrupts: Arc<Interrupts>) -> io::Result<()> {
        let hangup = (!under_nohup()).then_some(SIGHUP);
        let mut signals = signal_hook::iterator::Signals::new(
            [SIGINT, SIGTERM, SIGQUIT].into_iter().chain(hangup),
        )?;
        std::thread::spawn(move || {
            for _ in signals.forever() {
                let mut state = interrupts.state();
                if !std::mem::replace(&mut state.raised, true) {
                    for id in state
                        .children
                        .iter()
                        .filter_map(|&id| i32::try_from(id).ok())
                    {
                        let _ = kill(Pid::from_raw(id), Signal::SIGINT);
                    }
                }
                let waiting = !state.children.is_empty();
                drop(state);
                if waiting {
                    say("tfo: interrupted; waiting for Terraform to save its state and unlock");
                }
            }
        });
        Ok(())
    }

    /// Whether SIGHUP was already ignored. Only Linux tells us without unsafe code.
    fn under_nohup() -> bool {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        mask.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
    }
}
