//! The name of a cache entry: a hash of everything that decides whose credential it holds.

use sha2::{Digest, Sha256};

use crate::{Context, vars};

/// A cache key, built from named parts. Each part is length-prefixed, so different lists of parts
/// give different keys.
#[derive(Clone, Default)]
pub struct Key(Sha256);

impl Key {
    /// Adds a part.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        for part in [name.as_bytes(), value.as_ref()] {
            self.0.update((part.len() as u64).to_le_bytes());
            self.0.update(part);
        }
        self
    }

    /// Adds the machine's identity, for a credential that belongs to the machine. Pods and VMs can
    /// share a home folder. The boot id is included because a VM's account can change while it is
    /// stopped.
    #[must_use]
    pub fn with_machine(self) -> Self {
        if cfg!(windows) {
            let name = std::env::var_os(vars::COMPUTERNAME).unwrap_or_default();
            return self.with("computer", name.as_encoded_bytes());
        }
        [
            "/proc/sys/kernel/random/boot_id",
            "/proc/sys/kernel/hostname",
        ]
        .iter()
        .fold(self, |key, path| {
            key.with(path, std::fs::read(path).unwrap_or_default())
        })
    }

    /// Adds the CI job's identity, for a credential that may belong to the job. Jobs can share a
    /// home folder.
    #[must_use]
    pub(crate) fn with_job(self, cx: &Context) -> Self {
        vars::CI_JOB.iter().fold(self, |key, name| {
            key.with(name, cx.var(name).unwrap_or_default())
        })
    }

    pub(crate) fn to_hex(&self) -> String {
        hex::encode(&self.0.clone().finalize()[..20])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moving_a_boundary_changes_the_key() {
        let keys = [
            Key::default().with("a", "bc"),
            Key::default().with("ab", "c"),
            Key::default().with("a", "b").with("c", ""),
        ];
        let distinct: std::collections::BTreeSet<_> = keys.iter().map(Key::to_hex).collect();
        assert_eq!(distinct.len(), 3);
    }
}
