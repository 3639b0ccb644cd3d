//! Loading the config again, when asked or when a file has changed.

use std::sync::Arc;
use std::time::Duration;

use hallpass_core::Result;

use super::loaded::LoadedConfig;
use super::shared::{Phase, Shared};
use crate::audit::Sink;
use crate::base::{lock, log};
use crate::store::Store;

impl Shared {
    /// After an error the old config stays.
    pub(super) fn reload(&self) -> Result<()> {
        let mut watched = lock(&self.watched);
        let old = self.loaded.load_full();
        let new = (watched.load(&self.cx, &self.path))
            .and_then(|config| LoadedConfig::new(&self.cx, config, self.workers, Some(&old)))
            .and_then(|loaded| loaded.open_stores(&self.folders).map(|()| loaded))
            .and_then(|loaded| Ok((Sink::open(&loaded.config)?, loaded)));
        self.metrics.count_reload(new.is_ok());
        let (sink, loaded) = new.inspect_err(|_| {
            // Reopen the audit log even though the reload failed, since the log may have been
            // rotated.
            if let Ok(sink) = Sink::open(&old.config) {
                self.audit.reopen(sink);
            }
        })?;
        let [before, after] = [&old.config, &loaded.config]
            .map(|config| (&config.listen, &config.admin_listen, config.workers));
        if before != after {
            log("warning: `listen`, `admin_listen` and `workers` change only at a restart");
        }
        self.audit.reopen(sink);
        loaded.key_sets.refresh();
        loaded.proxy.memory.set_limit(loaded.config.buffer_bytes());
        loaded.stores().for_each(Store::apply_limits);
        self.loaded.store(Arc::new(loaded));
        Ok(())
    }

    /// Logs the result of a reload, with the new config's warnings.
    pub(super) fn report(&self, reloaded: Result<()>) {
        match reloaded {
            Ok(()) => {
                for warning in self.loaded.load().config.warnings() {
                    log(format_args!("warning: {warning}"));
                }
                log(format_args!("reloaded {}", self.path.display()));
            }
            Err(error) => log(format_args!("keeping the old config: {error}")),
        }
    }

    /// Reloads whenever the files have changed, until the gate drains.
    pub(super) async fn follow_files(&self) {
        let period = || self.loaded.load().config.watch_seconds;
        loop {
            tokio::select! {
                () = self.reached(Phase::Draining) => return,
                () = tokio::time::sleep(Duration::from_secs(period().max(1).into())) => {}
            }
            if period() > 0 && lock(&self.watched).has_stable_change() {
                self.report(self.reload());
            }
        }
    }
}
