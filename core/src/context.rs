//! The process's environment and other ambient state, read once and passed to every call.

use std::any::{Any, TypeId};
use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::io::Write;
use std::panic::RefUnwindSafe;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use url::Url;

use crate::error::one_line;
use crate::platform::Platform;
use crate::{Error, Result, vars};

/// The environment, the clock and an optional deadline. Cloning is cheap.
#[derive(Clone)]
pub struct Context {
    shared: Arc<Shared>,
    deadline: Option<Instant>,
    remembers_outages: bool,
    platform: Platform,
    extra_ca_files: Option<Arc<ListFiles>>,
}

type ListFiles = dyn Fn() -> Vec<PathBuf> + Send + Sync + RefUnwindSafe;

/// The part of a context that its clones share.
struct Shared {
    vars: HashMap<OsString, OsString>,
    /// See [`Context::state`].
    states: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
    /// The warnings that have been printed.
    warned: Mutex<HashSet<String>>,
}

impl Context {
    /// Takes this process's environment.
    pub fn from_process() -> Self {
        #[cfg(all(feature = "cli", target_env = "gnu", target_feature = "crt-static"))]
        crate::resolver::keep_to_built_in_sources();
        Self::from_vars(std::env::vars_os())
    }

    /// Takes `vars` as the whole environment.
    pub fn from_vars<K: Into<OsString>, V: Into<OsString>>(
        vars: impl IntoIterator<Item = (K, V)>,
    ) -> Self {
        let vars = vars.into_iter().map(|(k, v)| (k.into(), v.into()));
        Self {
            shared: Arc::new(Shared {
                vars: vars.collect(),
                states: Mutex::default(),
                warned: Mutex::default(),
            }),
            deadline: None,
            remembers_outages: false,
            platform: Platform::CURRENT,
            extra_ca_files: None,
        }
    }

    /// A copy whose waits (network, locks, programs, keychain) all end within `limit` from now.
    #[must_use]
    pub fn with_deadline(&self, limit: Duration) -> Self {
        Self {
            deadline: Instant::now().checked_add(self.budget(limit)),
            ..self.clone()
        }
    }

    /// A copy under which a source that gave no answer isn't asked again for a minute, by any
    /// process. It is for a program that is started many times in a row, such as a Bazel helper.
    #[doc(hidden)]
    #[must_use]
    pub fn remembering_outages(&self) -> Self {
        Self {
            remembers_outages: true,
            ..self.clone()
        }
    }

    pub(crate) fn remembers_outages(&self) -> bool {
        self.remembers_outages
    }

    /// A copy that trusts the certificates in some PEM files as well as the usual ones. `files` is
    /// called only when an HTTPS request is made, so a cache hit doesn't pay for finding them.
    #[doc(hidden)]
    #[must_use]
    pub fn also_trusting(
        &self,
        files: impl Fn() -> Vec<PathBuf> + Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        Self {
            extra_ca_files: Some(Arc::new(files)),
            ..self.clone()
        }
    }

    pub(crate) fn extra_ca_files(&self) -> Vec<PathBuf> {
        (self.extra_ca_files.as_ref()).map_or_else(Vec::new, |files| files())
    }

    /// A copy in which the variable `name` is set to `value`.
    pub(crate) fn with_var(&self, name: &str, value: &str) -> Self {
        let added = [name, value].map(OsString::from);
        Self {
            shared: Self::from_vars(self.vars().chain([(&added[0], &added[1])])).shared,
            ..self.clone()
        }
    }

    /// A copy that loads the trusted certificates again, for a server that outlives changes to
    /// them.
    #[doc(hidden)]
    #[must_use]
    pub fn rereading_roots(&self) -> Self {
        Self {
            shared: Self::from_vars(&self.shared.vars).shared,
            ..self.clone()
        }
    }

    /// A copy that follows the conventions of `platform`, for tests.
    #[doc(hidden)]
    #[must_use]
    pub fn on_platform(&self, platform: Platform) -> Self {
        Self {
            platform,
            ..self.clone()
        }
    }

    /// The platform whose conventions apply.
    #[doc(hidden)]
    pub fn platform(&self) -> Platform {
        self.platform
    }

    /// Windows ignores case in the names of variables, and usually spells `PATH` as `Path`.
    fn raw_var(&self, name: &str) -> Option<&OsString> {
        let exact = self.shared.vars.get(OsStr::new(name));
        if exact.is_some() || self.platform != Platform::Windows {
            return exact;
        }
        let found = self.vars().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value)
    }

    /// A variable, trimmed. An empty one counts as unset.
    #[doc(hidden)]
    pub fn var(&self, name: &str) -> Option<String> {
        let value = self.raw_var(name)?.to_string_lossy();
        Some(value.trim().to_owned()).filter(|value| !value.is_empty())
    }

    /// Whether a variable is there, even if it is empty.
    pub(crate) fn has_var(&self, name: &str) -> bool {
        self.raw_var(name).is_some()
    }

    /// A variable that holds a path, which need not be UTF-8. An empty one counts as unset.
    #[doc(hidden)]
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        match self.raw_var(name)? {
            value if value.to_str().is_some() => self.var(name).map(PathBuf::from),
            value => Some(value.into()),
        }
    }

    /// The whole environment, to pass to a child.
    #[doc(hidden)]
    pub fn vars(&self) -> impl Iterator<Item = (&OsString, &OsString)> {
        self.shared.vars.iter()
    }

    /// The wall clock.
    #[doc(hidden)]
    pub fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    /// Writes a line to stderr when `HALLPASS_LOG=debug`.
    #[doc(hidden)]
    pub fn debug(&self, line: impl Display) {
        if matches!(self.var(vars::LOG).as_deref(), Some("debug" | "trace")) {
            let _ = writeln!(std::io::stderr(), "debug: {}", one_line(&line.to_string()));
        }
    }

    /// Writes a warning to stderr.
    pub(crate) fn warn(&self, line: impl Display) {
        let _ = writeln!(
            std::io::stderr(),
            "warning: {}",
            one_line(&line.to_string())
        );
    }

    /// Like [`warn`](Self::warn), but prints each distinct line only once.
    pub(crate) fn warn_once(&self, line: String) {
        let warned = self.shared.warned.lock();
        if warned
            .unwrap_or_else(PoisonError::into_inner)
            .insert(line.clone())
        {
            self.warn(line);
        }
    }

    /// How long a wait may last: `usual`, or the time until the deadline if that is shorter.
    pub(crate) fn budget(&self, usual: Duration) -> Duration {
        self.deadline.map_or(usual, |deadline| {
            usual.min(deadline.saturating_duration_since(Instant::now()))
        })
    }

    /// A variable that holds a timeout in seconds, or `usual` if it is unset.
    pub(crate) fn seconds(&self, name: &str, usual: Duration) -> Result<Duration> {
        let Some(value) = self.var(name) else {
            return Ok(usual);
        };
        let seconds = value
            .parse()
            .ok()
            .filter(|s| (0.001..=86_400.0).contains(s));
        seconds.map(Duration::from_secs_f64).ok_or_else(|| {
            let cause = format!("{name} is `{value}`");
            Error::invalid(cause, "set it to a number of seconds, up to 86400")
        })
    }

    /// A variable that holds the path of a credential file. It is an error if it holds the
    /// credential itself.
    #[doc(hidden)]
    pub fn credential_path(&self, name: &str) -> Result<Option<PathBuf>> {
        refuse_pasted(&self.var(name).unwrap_or_default(), name)?;
        Ok(self.path(name))
    }

    /// A variable that holds an HTTP URL.
    #[doc(hidden)]
    pub fn url(&self, name: &str) -> Result<Option<Url>> {
        self.var(name)
            .map(|value| http_url(&value, name))
            .transpose()
    }

    /// The one value of type `T` that this context and its clones share, created on first use.
    /// Other modules use it for things that are costly or impossible to get twice, such as HTTP
    /// clients.
    pub(crate) fn state<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let states = self.shared.states.lock();
        let mut states = states.unwrap_or_else(PoisonError::into_inner);
        let state = states
            .entry(TypeId::of::<T>())
            .or_insert_with(|| Arc::new(T::default()));
        Arc::clone(state).downcast().unwrap_or_default()
    }
}

/// Refuses a credential that was pasted where its path belongs. That is a common mistake, and the
/// usual error would print the credential as the name of a missing file.
pub fn refuse_pasted(value: &str, origin: &str) -> Result<()> {
    if looks_pasted(value) {
        let cause = format!("{origin} holds a file's contents, not its path");
        return Err(Error::invalid(cause, "save them to a file and name that"));
    }
    Ok(())
}

/// Whether `value`, which should name a file or a program, looks like a credential instead.
pub(crate) fn looks_pasted(value: &str) -> bool {
    let starts = ["{", "\"", "eyJ", "ya29.", "ewog", "-----", "Bearer "];
    starts.iter().any(|start| value.starts_with(start))
        || value.contains('\n')
        || value.len() > 1024
}

/// Parses an HTTP or HTTPS URL. `origin` names the setting in an error.
pub(crate) fn http_url(value: &str, origin: &str) -> Result<Url> {
    match Url::parse(value) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(Error::invalid(
            format!("{origin} is not an HTTP URL"),
            "set it to one that starts with https://",
        )),
    }
}

impl fmt::Debug for Context {
    // The environment may hold secrets.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").finish_non_exhaustive()
    }
}
