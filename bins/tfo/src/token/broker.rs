//! A token endpoint on loopback. Terraform comes back to it whenever its token runs low, so an
//! apply can outlive any one token and still save its state.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hallpass_core::google::Credentials;
use hallpass_core::internal::{files, random};
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result, Secret};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use super::MARGIN;
use crate::terraform::Redactor;

const MAX_REQUEST_BYTES: u64 = 16 << 10;
const CREDENTIALS: &str = "credentials.json";

/// It serves until the process ends. Dropping it removes the secret that callers need.
pub(super) struct Broker {
    folder: TempDir,
    issuer: Arc<Issuer>,
}

struct Issuer {
    cx: Context,
    secret: Secret,
    credentials: Mutex<Credentials>,
    redactor: Arc<Redactor>,
}

impl Broker {
    pub(super) fn start(
        cx: &Context,
        credentials: Credentials,
        redactor: &Arc<Redactor>,
    ) -> Result<Self> {
        let set_up = || -> io::Result<_> {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            Ok((
                listener.local_addr()?,
                listener,
                crate::terraform::private_folder()?,
            ))
        };
        let (address, listener, folder) = set_up().map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("can't start the token broker: {error}"),
                "allow loopback connections, and check TMPDIR",
            )
        })?;
        let secret = random::secret()?;
        redactor.learn(&secret);
        let secret_file = folder.path().join("secret");
        let file = json!({
            "type": "external_account",
            "audience": "tfo",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": format!("http://{address}/token"),
            "credential_source": {"file": secret_file.to_string_lossy()},
        });
        files::write_unshared(&secret_file, secret.expose().as_bytes())?;
        files::write_unshared(
            &folder.path().join(CREDENTIALS),
            file.to_string().as_bytes(),
        )?;

        let issuer = Arc::new(Issuer {
            cx: cx.clone(),
            secret,
            credentials: Mutex::new(credentials),
            redactor: Arc::clone(redactor),
        });
        let serving = Arc::clone(&issuer);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let issuer = Arc::clone(&serving);
                let _ = std::thread::Builder::new().spawn(move || issuer.serve(&stream));
            }
        });
        Ok(Self { folder, issuer })
    }

    pub(super) fn credential_file(&self) -> PathBuf {
        self.folder.path().join(CREDENTIALS)
    }

    /// Mints from `credentials` from now on.
    pub(super) fn follow(&self, credentials: Credentials) {
        *self
            .issuer
            .credentials
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = credentials;
    }
}

impl Issuer {
    fn serve(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        // Comparing digests takes the same time wherever a guess goes wrong.
        let knows_secret = subject_token(stream)?
            .is_some_and(|given| Sha256::digest(given) == Sha256::digest(self.secret.expose()));
        let (status, body) = match knows_secret.then(|| self.issue()) {
            Some(Ok(body)) => ("200 OK", body),
            Some(Err(error)) => (
                "503 Service Unavailable",
                json!({"error": "temporarily_unavailable", "error_description": error.to_string()}),
            ),
            None => (
                "401 Unauthorized",
                json!({"error": "invalid_grant", "error_description": "not this run's secret"}),
            ),
        };
        let body = body.to_string();
        let head = format!(
            "HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}\r\nconnection: close",
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
    }

    fn issue(&self) -> Result<Value> {
        let credentials = self
            .credentials
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        // When Google is down, a token that still works is what saves the state.
        let token = credentials
            .token_with(Freshness::ValidFor(MARGIN))
            .or_else(|error| {
                credentials
                    .token_with(Freshness::ValidFor(Duration::from_secs(2)))
                    .map_err(|_| error)
            })?;
        self.redactor.learn(token.secret());
        // Terraform reads 0 as "never expires".
        let seconds = token
            .time_left(self.cx.now())
            .unwrap_or_default()
            .as_secs()
            .max(1);
        Ok(json!({
            "access_token": token.secret().expose(),
            "issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
            "token_type": "Bearer",
            "expires_in": seconds,
        }))
    }
}

/// The `subject_token` of a `POST /token`.
fn subject_token(stream: &TcpStream) -> io::Result<Option<String>> {
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES));
    let head: Vec<_> = (&mut reader)
        .lines()
        .map_while(io::Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_ascii_lowercase()
            .strip_prefix("content-length:")?
            .trim()
            .parse()
            .ok()
    });
    let mut body = Vec::new();
    reader
        .take(length.unwrap_or_default())
        .read_to_end(&mut body)?;
    let field = form_urlencoded::parse(&body).find(|(name, _)| name == "subject_token");
    let is_token_call = head
        .first()
        .is_some_and(|line| line.starts_with("POST /token "));
    Ok(field
        .filter(|_| is_token_call)
        .map(|(_, value)| value.into_owned()))
}
