//! The cache on disk: `KEY.json` for each token, and `KEY.lock` beside it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::Key;
use crate::internal::lock::Lock;
use crate::internal::{files, text};
use crate::{Context, Result, Secret, Token, home};

const VERSION: u32 = 1;
/// No token lasts this long, so older files are only clutter.
const KEEP: Duration = Duration::from_secs(24 * 60 * 60);

/// The place of one token.
pub(super) struct Slot {
    folder: PathBuf,
    name: String,
}

pub(super) struct Entry {
    pub(super) token: Token,
    pub(super) stored_at: Timestamp,
}

#[derive(Deserialize)]
struct Stored {
    version: u32,
    key: String,
    token: Secret,
    stored_at: i64,
    expires_at: i64,
    check: u32,
}

impl Slot {
    /// `None` when there is no home to keep a cache in.
    pub(super) fn of(cx: &Context, key: &Key) -> Option<Self> {
        Some(Self {
            folder: home::cache(cx)?,
            name: key.to_hex(),
        })
    }

    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.json", self.name))
    }

    /// Anything but a whole entry for this very key is a miss.
    pub(super) fn read(&self) -> Option<Entry> {
        let stored: Stored = serde_json::from_str(&text::read(&self.path()).ok()?).ok()?;
        let whole = stored.check == check(&stored.token, stored.expires_at);
        if stored.version != VERSION || stored.key != self.name || !whole {
            return None;
        }
        let expires_at = Timestamp::from_second(stored.expires_at).ok()?;
        Some(Entry {
            token: Token::new(stored.token, Some(expires_at), "the cache").ok()?,
            stored_at: Timestamp::from_second(stored.stored_at).ok()?,
        })
    }

    pub(super) fn lock(&self, cx: &Context) -> Result<Lock> {
        files::create_folder(&self.folder)?;
        Lock::acquire(cx, &self.path().with_extension("lock"))
    }

    /// Stores `token`. One without an expiry is never kept, and only displaces the old one.
    pub(super) fn write(&self, held: &Lock, token: &Token, now: Timestamp) -> Result<()> {
        let Some(expires_at) = token.expires_at().map(Timestamp::as_second) else {
            return files::remove(&self.path()).map(drop);
        };
        let stored = serde_json::json!({
            "version": VERSION,
            "key": self.name,
            "token": token.secret().expose(),
            "stored_at": now.as_second(),
            "expires_at": expires_at,
            "check": check(token.secret(), expires_at),
        });
        files::write_disposable(held, &self.path(), stored.to_string().as_bytes())?;
        self.prune();
        Ok(())
    }

    /// Every CI job has keys of its own, so a shared runner's cache would grow without end.
    fn prune(&self) {
        let is_old = |path: &Path| {
            let age = path
                .metadata()
                .ok()
                .and_then(|m| m.modified().ok()?.elapsed().ok());
            age.is_some_and(|age| age > KEEP)
        };
        for path in entries(&self.folder) {
            // A lock's own age says nothing, so it goes together with its entry.
            let entry = path.with_extension("json");
            if is_old(&path) && (is_old(&entry) || !entry.exists()) {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// Catches damage that leaves the JSON valid.
fn check(token: &Secret, expires_at: i64) -> u32 {
    crc32c::crc32c_append(
        crc32c::crc32c(token.expose().as_bytes()),
        &expires_at.to_le_bytes(),
    )
}

/// The files in `folder` that are ours.
fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> {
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

/// Removes every cached token. Locks stay, since another process may hold one.
pub(crate) fn clear(cx: &Context) -> Result<()> {
    let all = home::cache(cx)
        .into_iter()
        .flat_map(|folder| entries(&folder).collect::<Vec<_>>());
    all.filter(|path| {
        path.extension()
            .is_some_and(|extension| extension != "lock")
    })
    .try_for_each(|path| files::remove(&path).map(drop))
}
