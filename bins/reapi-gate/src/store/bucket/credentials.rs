//! How the gate authenticates to a bucket. Tokens and keys come from `hallpass_core`, and are kept
//! in memory until half of their life has passed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use hallpass_core::aws::{self, AccessKey, Signed};
use hallpass_core::{Context, google};
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use reqwest::Request;
use tokio::sync::Mutex;
use url::Position;

/// A credential without an expiry is read again after this long, in case it was replaced.
const LONGEST_USE: Duration = Duration::from_secs(600);
/// The least time between two attempts to get a credential.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) enum Source {
    Google,
    Aws {
        region: String,
    },
    /// The tenant's `upstream_headers`.
    Headers(HeaderMap),
}

#[derive(Clone)]
enum Credential {
    Headers(HeaderMap),
    Aws { key: AccessKey, region: String },
}

/// The outcome of the last attempt to get a credential.
struct Attempt {
    credential: Result<Credential, String>,
    expires_at: Option<Timestamp>,
    ended: Instant,
    next_due: Instant,
}

pub(super) struct Credentials {
    cx: Context,
    source: Source,
    latest: ArcSwapOption<Attempt>,
    /// Held during an attempt, so that many calls cause only one.
    renewing: Arc<Mutex<()>>,
}

impl Credentials {
    pub(super) fn new(cx: &Context, source: Source) -> Arc<Self> {
        Arc::new(Self {
            cx: cx.clone(),
            source,
            latest: ArcSwapOption::empty(),
            renewing: Arc::default(),
        })
    }

    /// Adds the headers that authorize `request`. With `was_refused`, the bucket has just turned
    /// the credential down, so it is looked up again.
    pub(super) async fn authorize(
        self: &Arc<Self>,
        request: &mut Request,
        was_refused: bool,
    ) -> Result<(), String> {
        let attempt = self.current(was_refused).await?;
        let headers = match attempt.credential.as_ref()? {
            Credential::Headers(headers) => headers.clone(),
            Credential::Aws { key, region } => self.sign(request, key, region)?,
        };
        request.headers_mut().extend(headers);
        Ok(())
    }

    async fn current(self: &Arc<Self>, was_refused: bool) -> Result<Arc<Attempt>, String> {
        let usable = || {
            self.latest.load_full().filter(|attempt| match was_refused {
                true => attempt.ended.elapsed() < PAUSE,
                false => Instant::now() < attempt.next_due,
            })
        };
        if let Some(attempt) = usable() {
            return Ok(attempt);
        }
        let turn = Arc::clone(&self.renewing).lock_owned().await;
        if let Some(attempt) = usable() {
            return Ok(attempt);
        }
        // The thread stores its result, so that other calls can use it even if this call has given
        // up.
        let this = Arc::clone(self);
        let renewal = tokio::task::spawn_blocking(move || {
            let attempt = Arc::new(this.renew());
            this.latest.store(Some(Arc::clone(&attempt)));
            drop(turn);
            attempt
        });
        renewal.await.map_err(|error| error.to_string())
    }

    fn renew(&self) -> Attempt {
        let time_left = |expiry: Option<Timestamp>| {
            let left = expiry.map(|at| at.duration_since(self.cx.now()).try_into());
            left.map_or(Duration::MAX, Result::unwrap_or_default)
        };
        let (credential, expires_at, wait) = match self.fetch() {
            Ok((credential, expiry)) => (Ok(credential), expiry, time_left(expiry) / 2),
            // While the issuer is down, the last credential serves for as long as it is valid.
            Err(error) => match self.latest.load_full() {
                Some(last) if last.credential.is_ok() && time_left(last.expires_at) > PAUSE => {
                    let wait = (time_left(last.expires_at) / 2).min(30 * PAUSE);
                    (last.credential.clone(), last.expires_at, wait)
                }
                _ => (Err(error.to_string()), None, PAUSE),
            },
        };
        let ended = Instant::now();
        Attempt {
            credential,
            expires_at,
            ended,
            next_due: ended + wait.min(LONGEST_USE),
        }
    }

    fn fetch(&self) -> hallpass_core::Result<(Credential, Option<Timestamp>)> {
        match &self.source {
            Source::Headers(headers) => Ok((Credential::Headers(headers.clone()), None)),
            Source::Google => {
                let found = google::Credentials::resolve(&self.cx, &google::Options::default())?;
                let (expires_at, mut headers) = (found.token()?.expires_at(), HeaderMap::new());
                found.authorize(&mut headers)?;
                Ok((Credential::Headers(headers), expires_at))
            }
            Source::Aws { region } => {
                let key = aws::Source::find(&self.cx, None)?.access_key(&self.cx)?;
                let (expires_at, region) = (key.expires_at, region.clone());
                Ok((Credential::Aws { key, region }, expires_at))
            }
        }
    }

    /// The body isn't signed, since an upload is sent while it arrives.
    fn sign(&self, request: &Request, key: &AccessKey, region: &str) -> Result<HeaderMap, String> {
        let url = request.url();
        let signed = Signed {
            service: "s3",
            region,
            method: request.method().as_str(),
            url: url.as_str(),
            headers: &[("host", &url[Position::BeforeHost..Position::AfterPort])],
            body: None,
        };
        let headers = key.sign(&self.cx, &signed).map_err(|e| e.to_string())?;
        let header = |(name, value): &(String, hallpass_core::Secret)| {
            let mut value = HeaderValue::from_str(value.expose()).ok()?;
            value.set_sensitive(true);
            Some((HeaderName::try_from(name).ok()?, value))
        };
        let headers: Option<_> = headers.iter().map(header).collect();
        headers.ok_or_else(|| "the AWS signature can't be put in a header".to_owned())
    }
}
