//! Terminal output: it keeps modules' output apart, and shows a progress line and the approval prompt.
//!
//! A failed write is ignored. If stdout is a pipe that gets closed, Terraform must still finish.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use hallpass_core::internal::one_line;
use indicatif::{ProgressBar, ProgressStyle};

use crate::sync::locked;
use crate::terraform::{Interrupts, Stream};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// One module runs at a time, under a heading.
    Live,
    /// Each module's output is held until it ends.
    Grouped,
    /// Each line starts with its module.
    Prefixed,
}

pub(super) struct Console {
    layout: Layout,
    progress: ProgressBar,
    running: Mutex<BTreeSet<String>>,
}

/// One module's output. Dropping it prints any buffered lines, and counts the module as finished in
/// the progress line.
pub(super) struct ModuleOutput<'a> {
    console: &'a Console,
    name: String,
    held: Mutex<Vec<(Stream, String)>>,
}

pub(super) fn write(stream: Stream, text: &str) {
    let _ = match stream {
        Stream::Out => io::stdout()
            .write_all(text.as_bytes())
            .and_then(|()| io::stdout().flush()),
        Stream::Err => io::stderr().write_all(text.as_bytes()),
    };
}

impl Console {
    pub(super) fn new(layout: Layout, modules: usize) -> Self {
        let progress = if io::stderr().is_terminal() {
            ProgressBar::new(modules as u64)
        } else {
            ProgressBar::hidden()
        };
        if let Ok(style) =
            ProgressStyle::with_template("{spinner} {pos}/{len} done, {elapsed}: {wide_msg}")
        {
            progress.set_style(style);
        }
        if !progress.is_hidden() {
            progress.enable_steady_tick(Duration::from_millis(150));
        }
        Self {
            layout,
            progress,
            running: Mutex::default(),
        }
    }

    pub(super) fn open(&self, module: &str) -> ModuleOutput<'_> {
        let pane = ModuleOutput {
            console: self,
            name: one_line(module),
            held: Mutex::default(),
        };
        self.show_running(|running| running.insert(pane.name.clone()));
        if self.layout != Layout::Prefixed {
            pane.print(Stream::Err, &format!("\n== {}\n", pane.name));
        }
        pane
    }

    fn show_running(&self, change: impl FnOnce(&mut BTreeSet<String>) -> bool) {
        let mut running = locked(&self.running);
        change(&mut running);
        self.progress
            .set_message(running.iter().cloned().collect::<Vec<_>>().join(", "));
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.progress.finish_and_clear();
    }
}

impl ModuleOutput<'_> {
    pub(super) fn print(&self, stream: Stream, line: &str) {
        let progress = &self.console.progress;
        match self.console.layout {
            Layout::Live => progress.suspend(|| write(stream, line)),
            Layout::Grouped => locked(&self.held).push((stream, line.to_owned())),
            Layout::Prefixed => progress
                .suspend(|| write(stream, &format!("[{}] {}\n", self.name, line.trim_end()))),
        }
    }

    /// Drops the lines that were held back, without printing them.
    pub(super) fn discard(self) {
        locked(&self.held).clear();
    }

    /// Prints a message from `tfo` itself.
    pub(super) fn say(&self, line: impl std::fmt::Display) {
        self.print(
            Stream::Err,
            &format!("tfo: {}\n", one_line(&line.to_string())),
        );
    }

    /// Whether the person answers `yes`. An interrupt ends the wait.
    pub(super) fn confirm(&self, verb: &str, interrupts: &Interrupts) -> bool {
        self.console.progress.suspend(|| {
            write(
                Stream::Err,
                &format!("\n{verb} {}? Only `yes` will do: ", self.name),
            );
            let (sender, answers) = mpsc::channel();
            std::thread::spawn(move || sender.send(io::stdin().lines().next()));
            while !interrupts.raised() {
                if let Ok(answer) = answers.recv_timeout(Duration::from_millis(50)) {
                    return matches!(answer, Some(Ok(text)) if text.trim() == "yes");
                }
            }
            write(Stream::Err, "\n");
            false
        })
    }
}

impl Drop for ModuleOutput<'_> {
    fn drop(&mut self) {
        // `suspend` holds a lock, which keeps two modules' output apart.
        self.console.progress.suspend(|| {
            locked(&self.held)
                .iter()
                .for_each(|(stream, line)| write(*stream, line))
        });
        self.console.progress.inc(1);
        self.console
            .show_running(|running| running.remove(&self.name));
    }
}
