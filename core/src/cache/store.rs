//! The cache's files: `KEY.json` for each entry, and `KEY.lock` beside it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::entry::{Encoded, Entry, Value};
use super::key::Key;
use crate::internal::lock::Lock;
use crate::internal::{files, text};
use crate::{Context, Freshness, Result, Secret, home};

const VERSION: u32 = 1;
/// Files older than this are deleted, since no entry is valid for so long.
const MAX_AGE: Duration = Duration::from_secs(24 * 60 * 60);

/// The two files that belong to one key.
pub(super) struct Slot {
    folder: PathBuf,
    name: String,
}

/// The contents of `KEY.json`.
#[derive(Deserialize)]
struct File {
    version: u32,
    key: String,
    /// The encoded value, whatever its type.
    token: Secret,
    stored_at: i64,
    expires_at: i64,
    check: u32,
}

impl Slot {
    /// `None` when there is no home folder to keep a cache in.
    pub(super) fn of(cx: &Context, key: &Key) -> Option<Self> {
        Some(Self {
            folder: home::cache(cx)?,
            name: key.to_hex(),
        })
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.json", self.name))
    }

    /// The stored entry. A file that is damaged, or that was written for another key, is a miss.
    pub(super) fn read<T: Value>(&self) -> Option<Entry<T>> {
        let file: File = serde_json::from_str(&text::read(&self.path()).ok()?).ok()?;
        let is_intact = file.check == checksum(&file.token, file.expires_at);
        if file.version != VERSION || file.key != self.name || !is_intact {
            return None;
        }
        let encoded = Encoded {
            text: file.token,
            expires_at: Timestamp::from_second(file.expires_at).ok()?,
        };
        Some(Entry {
            value: T::decode(&encoded)?,
            encoded,
            stored_at: Timestamp::from_second(file.stored_at).ok()?,
        })
    }

    pub(super) fn lock(&self, cx: &Context) -> Result<Lock> {
        files::create_folder(&self.folder)?;
        Lock::acquire(cx, &self.path().with_extension("lock"))
    }

    /// Stores `value`. A value with no expiry isn't stored, and only removes the old entry.
    pub(super) fn write(
        &self,
        lock: &Lock,
        value: &impl Value,
        stored_at: Timestamp,
    ) -> Result<()> {
        let Some(Encoded { text, expires_at }) = value.encode(stored_at) else {
            return files::remove(&self.path()).map(drop);
        };
        let file = serde_json::json!({
            "version": VERSION,
            "key": self.name,
            "token": text.expose(),
            "stored_at": stored_at.as_second(),
            "expires_at": expires_at.as_second(),
            "check": checksum(&text, expires_at.as_second()),
        });
        files::write_disposable(lock, &self.path(), file.to_string().as_bytes())?;
        self.prune();
        Ok(())
    }

    /// Deletes old files. Each CI job has its own keys, so a shared runner's cache would otherwise
    /// grow without limit.
    fn prune(&self) {
        let is_old = |path: &Path| {
            let age = path
                .metadata()
                .ok()
                .and_then(|m| m.modified().ok()?.elapsed().ok());
            age.is_some_and(|age| age > MAX_AGE)
        };
        for path in cache_files(&self.folder) {
            // A lock file is never written to, so it is kept as long as its entry is recent.
            let entry = path.with_extension("json");
            if is_old(&path) && (is_old(&entry) || !entry.exists()) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// The value under `key`, if it satisfies `freshness`. This takes no lock.
pub(super) fn peek<T: Value>(cx: &Context, key: &Key, freshness: Freshness) -> Option<T> {
    let entry = Slot::of(cx, key)?.read()?;
    entry.is_fresh(freshness, cx.now()).then_some(entry.value)
}

/// Stores `value` unless another process holds the lock. For values whose loss is harmless.
pub(super) fn try_write(cx: &Context, key: &Key, value: &impl Value) {
    if let Some(slot) = Slot::of(cx, key)
        && let Ok(lock) = slot.lock(&cx.with_deadline(Duration::ZERO))
    {
        let _ = slot.write(&lock, value, cx.now());
    }
}

/// Detects damage that leaves the JSON valid.
fn checksum(text: &Secret, expires_at: i64) -> u32 {
    crc32c::crc32c_append(
        crc32c::crc32c(text.expose().as_bytes()),
        &expires_at.to_le_bytes(),
    )
}

/// The files in `folder` that are named after a key. Any others aren't the cache's.
fn cache_files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let listing = fs::read_dir(folder).into_iter().flatten().flatten();
    listing
        .filter(|entry| {
            let name = entry.file_name();
            let key = name
                .as_encoded_bytes()
                .split(|&b| b == b'.')
                .next()
                .unwrap_or_default();
            key.len() == 40 && key.iter().all(u8::is_ascii_hexdigit)
        })
        .map(|entry| entry.path())
}

/// Removes every entry. Lock files stay, since another process may hold one.
pub(crate) fn clear(cx: &Context) -> Result<()> {
    let all = home::cache(cx)
        .into_iter()
        .flat_map(|folder| cache_files(&folder).collect::<Vec<_>>());
    all.filter(|path| {
        path.extension()
            .is_some_and(|extension| extension != "lock")
    })
    .try_for_each(|path| files::remove(&path).map(drop))
}
