//! An issuer's current public keys, and the background thread that refreshes them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use hallpass_core::internal::text;
use hallpass_core::{Context, Error, Result};
use serde_json::Value;
use tokio::sync::watch;

use super::fetch;
use super::jwks::Jwks;
use super::jwt::{Claims, Jwt};
use super::key::Key;
use crate::config::{Config, KeySource};
use crate::policy::{Reason, Refusal};

/// The least time between two fetches, however many unknown keys are asked for.
const FETCH_GAP: Duration = Duration::from_secs(1);
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// How long a call whose key is unknown waits for the keys to be refreshed.
const FETCH_WAIT: Duration = Duration::from_secs(5);

type Keys = Arc<ArcSwap<Jwks>>;

/// The outcome of one fetch.
#[derive(Clone)]
struct Fetch {
    started: Instant,
    failure: Option<Error>,
}

pub(crate) struct KeySet {
    keys: Keys,
    /// `None` for the gate's own keys, which need no refreshing.
    fetcher: Option<Fetcher>,
}

/// A handle to the refreshing thread, which ends when this is dropped.
struct Fetcher {
    wake: SyncSender<()>,
    last: watch::Receiver<Option<Fetch>>,
}

impl KeySet {
    /// A set of JWKs that never changes.
    pub(crate) fn fixed(keys: impl IntoIterator<Item = Value>) -> Self {
        Self {
            keys: Arc::new(ArcSwap::from_pointee(Jwks::new(keys))),
            fetcher: None,
        }
    }

    /// Checks the token's signature, and returns its claims and the key that made it.
    pub(crate) async fn verify(
        &self,
        jwt: &Jwt<'_>,
    ) -> std::result::Result<(Claims, Arc<Key>), Refusal> {
        let algorithm = jwt.algorithm()?;
        let named = || {
            self.keys
                .load()
                .usable
                .iter()
                .any(|key| key.is_named_by(jwt))
        };
        let signer = || {
            self.keys
                .load()
                .usable
                .iter()
                .find(|key| key.is_named_by(jwt) && key.signed(jwt, algorithm))
                .cloned()
        };
        let listed = || self.keys.load().usable.iter().any(|key| key.has_id_of(jwt));
        // Check for the key's id before trying the signature. In the other order, a key that
        // arrived between the two steps would make a good signature look wrong.
        let known = listed();
        let mut found = signer();
        if found.is_none() && !known {
            // The issuer may have rotated its keys. Fetches are rate limited, so wait for the next
            // one instead of refusing a token that may be good.
            let _ = tokio::time::timeout(FETCH_WAIT, self.refresh_until(listed)).await;
            found = signer();
        }
        if let Some(key) = found {
            return Ok((jwt.claims.clone(), key));
        }
        let keys = self.keys.load();
        match (keys.unusable.iter()).find(|key| key.has_id_of(jwt) && !listed()) {
            Some(unusable) => Err(Reason::UnknownKey.because(format!(
                "the token can't be verified, since {unusable}; have its issuer sign with another key"
            ))),
            None if self.is_empty() => Err(Reason::KeysUnavailable
                .because("the gate has no keys for the token's issuer; try again, or see its log")),
            None if named() => Err(Reason::BadSignature.because("the token's signature is wrong")),
            None => Err(Reason::UnknownKey.because(
                "the token's issuer doesn't publish the key that signed it; get a new token",
            )),
        }
    }

    /// Asks for a refresh. Returns when a fetch that started after this call has ended, or as soon
    /// as `enough` holds.
    async fn refresh_until(&self, enough: impl Fn() -> bool) {
        let Some(fetcher) = &self.fetcher else { return };
        let asked = Instant::now();
        self.refresh_soon();
        let done = |last: &Option<Fetch>| {
            enough() || last.as_ref().is_some_and(|last| last.started >= asked)
        };
        let _ = fetcher.last.clone().wait_for(done).await;
    }

    fn refresh_soon(&self) {
        if let Some(fetcher) = &self.fetcher {
            // A full channel means that a fetch is already due.
            let _ = fetcher.wake.try_send(());
        }
    }

    /// Waits until a fetch has ended, and returns the outcome of the latest.
    pub(crate) async fn fetched(&self) -> Result<()> {
        let Some(fetcher) = &self.fetcher else {
            return Ok(());
        };
        let mut last = fetcher.last.clone();
        let last = last.wait_for(Option::is_some).await.ok();
        last.and_then(|last| last.as_ref()?.failure.clone())
            .map_or(Ok(()), Err)
    }

    /// Whether a fetch has been attempted, successfully or not.
    pub(crate) fn has_tried(&self) -> bool {
        self.fetcher
            .as_ref()
            .is_none_or(|fetcher| fetcher.last.borrow().is_some())
    }

    pub(crate) fn is_failing(&self) -> bool {
        let failed = |last: &Fetch| last.failure.is_some();
        self.fetcher
            .as_ref()
            .is_some_and(|fetcher| fetcher.last.borrow().as_ref().is_some_and(failed))
    }

    pub(super) fn holds(&self, key: &Arc<Key>) -> bool {
        self.keys
            .load()
            .usable
            .iter()
            .any(|held| Arc::ptr_eq(held, key))
    }

    #[cfg(test)]
    pub(super) fn first(&self) -> Arc<Key> {
        Arc::clone(&self.keys.load().usable[0])
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.load().usable.len()
    }

    /// A line for each published signing key that the gate can't use.
    pub(crate) fn unusable_keys(&self) -> Vec<String> {
        let keys = self.keys.load();
        let for_signing = keys.unusable.iter().filter(|key| !key.is_for_encryption);
        for_signing.map(ToString::to_string).collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// The key sets of one config, one for each source.
#[derive(Default)]
pub(crate) struct KeySets(Vec<(KeySource, Arc<KeySet>)>);

impl KeySets {
    /// The set for `source`. It starts with the keys that `previous` had from the same source, so
    /// that a reload while the issuer is down loses nothing. Nothing is fetched until it is asked
    /// for, by [`Self::refresh`] or by a token.
    pub(crate) fn open(
        &mut self,
        cx: &Context,
        config: &Config,
        source: KeySource,
        previous: Option<&Self>,
    ) -> Result<Arc<KeySet>> {
        if let Some(set) = self.find(&source) {
            return Ok(Arc::clone(set));
        }
        let known = read_files(cx, &config.folder, &source)
            .map_err(|error| error.during(format_args!("issuer {}", source.issuer)))?;
        let inherited = || Some(Jwks::clone(&previous?.find(&source)?.keys.load()));
        let keys = Arc::new(ArcSwap::from_pointee(
            known.or_else(inherited).unwrap_or_default(),
        ));
        let (wake, woken) = mpsc::sync_channel(1);
        let (report, last) = watch::channel(None);
        let job = Refresher {
            cx: cx.rereading_roots(),
            folder: config.folder.clone(),
            source: source.clone(),
            period: Duration::from_secs(config.jwks_refresh_seconds.into()),
            keys: Arc::clone(&keys),
            report,
        };
        let thread = std::thread::Builder::new().name("gate-keys".to_owned());
        thread
            .spawn(move || job.run(&woken))
            .map_err(crate::base::cant_start)?;
        let set = Arc::new(KeySet {
            keys,
            fetcher: Some(Fetcher { wake, last }),
        });
        self.0.push((source, Arc::clone(&set)));
        Ok(set)
    }

    fn find(&self, source: &KeySource) -> Option<&Arc<KeySet>> {
        self.0
            .iter()
            .find(|(known, _)| known == source)
            .map(|(_, set)| set)
    }

    /// Fails if a `jwks_file` has no usable key. A running gate only warns of that, since the file
    /// may be filled in later and its other issuers still work.
    pub(crate) fn check_files(&self) -> Result<()> {
        self.0
            .iter()
            .try_for_each(|(source, set)| match &source.jwks_file {
                Some(file) => (set.keys.load().require_usable_key()).map_err(|error| {
                    error.during(format_args!("issuer {}: {file}", source.issuer))
                }),
                None => Ok(()),
            })
    }

    pub(crate) fn refresh(&self) {
        self.iter().for_each(|(_, set)| set.refresh_soon());
    }

    /// Each issuer's name and keys.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &KeySet)> {
        self.0
            .iter()
            .map(|(source, set)| (source.issuer.as_str(), &**set))
    }
}

/// Checks the files and the URL that `source` names, so that a mistake in them fails the config.
/// Returns the keys if they are in a file.
fn read_files(cx: &Context, folder: &Path, source: &KeySource) -> Result<Option<Jwks>> {
    fetch::check_address(cx, source)?;
    if let Some(file) = &source.ca_file {
        crate::net::tls::certificates(&folder.join(file))?;
    }
    if let Some(file) = &source.bearer_token_file {
        text::read(&folder.join(file))?;
    }
    let read = |_| fetch::keys(cx, folder, source);
    source.jwks_file.as_ref().map(read).transpose()
}

/// The state of the thread that refreshes one key set.
struct Refresher {
    cx: Context,
    folder: PathBuf,
    source: KeySource,
    period: Duration,
    keys: Keys,
    report: watch::Sender<Option<Fetch>>,
}

impl Refresher {
    fn run(mut self, woken: &mpsc::Receiver<()>) {
        let mut pause = Duration::MAX;
        let mut failing = false;
        while woken.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
            let started = Instant::now();
            let failure = self.fetch().err();
            let issuer = &self.source.issuer;
            match &failure {
                Some(error) if !failing => crate::base::log(format_args!(
                    "warning: can't refresh the keys of {issuer}: {error}"
                )),
                None if failing => {
                    crate::base::log(format_args!("refreshed the keys of {issuer} again"))
                }
                _ => {}
            }
            failing = failure.is_some();
            if failing {
                // A failure may mean that the trust roots have changed. They are slow to load, so
                // they are reloaded only then.
                self.cx = self.cx.rereading_roots();
            }
            self.report.send_replace(Some(Fetch { started, failure }));
            std::thread::sleep(FETCH_GAP);
            let period = if failing {
                RETRY_AFTER_FAILURE.min(self.period)
            } else {
                self.period
            };
            pause = period.saturating_sub(FETCH_GAP);
        }
    }

    fn fetch(&self) -> Result<()> {
        let mut fetched = fetch::keys(&self.cx, &self.folder, &self.source)?;
        fetched.reuse_keys_of(&self.keys.load());
        let outcome = fetched.require_usable_key();
        self.keys.store(Arc::new(fetched));
        outcome
    }
}
