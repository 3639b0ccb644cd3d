//! A token endpoint on loopback. Terraform calls it again whenever its token is about to expire, so
//! an apply can last longer than one token and still save its state.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hallpass_core::google::{Credentials, Options};
use hallpass_core::internal::random;
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result, Secret};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use super::lifetime::MARGIN;
use super::scopes;
use crate::sync::locked;
use crate::terraform::{self, Redactor};

const MAX_REQUEST_BYTES: u64 = 16 << 10;

/// Whether a client has an old or a current version of Google's Go library. That decides which type
/// of credential file can point it at the broker.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Client {
    /// Gets an `external_account` file, with which it tells the broker what scopes it wants.
    Current,
    /// Gets an `authorized_user` file. From mid-2021 until v0.6.0 the library refused an external
    /// account whose `token_url` wasn't Google's, but it accepted any `token_uri` for a user.
    Old,
}

impl Client {
    fn file_name(self) -> &'static str {
        match self {
            Self::Current => "credentials.json",
            Self::Old => "user-credentials.json",
        }
    }
}

/// The server runs until the process ends. Dropping this removes the files that hold the secret
/// which callers need.
pub(super) struct Broker {
    folder: TempDir,
    issuer: Arc<Issuer>,
}

/// What the threads that answer requests share.
struct Issuer {
    cx: Context,
    secret: Secret,
    options: Options,
    credentials: Mutex<Credentials>,
    redactor: Arc<Redactor>,
}

impl Broker {
    pub(super) fn start(cx: &Context, options: &Options, redactor: &Arc<Redactor>) -> Result<Self> {
        let credentials = Credentials::resolve(cx, options)?;
        let listening = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) = listening.map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("can't start the token broker: {error}"),
                "allow loopback connections",
            )
        })?;
        let folder = terraform::private_folder(&std::env::temp_dir())?;
        let secret = random::secret()?;
        redactor.learn(&secret);
        let secret_file = folder.path().join("secret");
        let url = format!("http://{address}/token");
        let current = json!({
            "type": "external_account",
            "audience": "tfo",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": url,
            "credential_source": {"file": secret_file.to_string_lossy()},
        });
        let old = json!({
            "type": "authorized_user",
            "client_id": "tfo",
            "client_secret": "tfo",
            "refresh_token": secret.expose(),
            "token_uri": url,
        });
        terraform::write_scratch(&secret_file, secret.expose().as_bytes())?;
        for (client, file) in [(Client::Current, current), (Client::Old, old)] {
            terraform::write_scratch(
                &folder.path().join(client.file_name()),
                file.to_string().as_bytes(),
            )?;
        }

        let issuer = Arc::new(Issuer {
            cx: cx.clone(),
            secret,
            options: options.clone(),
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

    pub(super) fn credential_file(&self, client: Client) -> PathBuf {
        self.folder.path().join(client.file_name())
    }

    /// Uses `credentials` for later tokens, since the user's login may change during a run.
    pub(super) fn set_credentials(&self, credentials: Credentials) {
        *locked(&self.issuer.credentials) = credentials;
    }
}

impl Issuer {
    fn serve(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        let form = read_form(stream)?;
        // Compare digests, so that the time taken doesn't reveal how much of a guess was right.
        let given = form.get("subject_token").or(form.get("refresh_token"));
        let knows_secret = given
            .is_some_and(|given| Sha256::digest(given) == Sha256::digest(self.secret.expose()));
        let (status, body) = match knows_secret
            .then(|| self.issue(form.get("scope").map_or("", String::as_str)))
        {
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

    /// An OAuth token response for `asked`, a list of scopes separated by spaces.
    fn issue(&self, asked: &str) -> Result<Value> {
        let credentials = if scopes::are_covered(asked, &self.options.scopes) {
            locked(&self.credentials).clone()
        } else {
            let mut options = self.options.clone();
            options.scopes = asked.split_whitespace().map(str::to_owned).collect();
            Credentials::resolve(&self.cx, &options)?
        };
        // If Google is down, an almost expired token may still let Terraform save its state.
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

/// The form fields of a `POST /token`. Any other request has none, as has a malformed or oversized one.
fn read_form(stream: impl Read) -> io::Result<HashMap<String, String>> {
    let (mut stream, mut received) = (stream.take(MAX_REQUEST_BYTES), Vec::new());
    let mut chunk = [0; 4096];
    while let count @ 1.. = stream.read(&mut chunk)? {
        received.extend_from_slice(&chunk[..count]);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let body = match request.parse(&received) {
            Ok(httparse::Status::Complete(head_length)) => &received[head_length..],
            Ok(httparse::Status::Partial) => continue,
            Err(_) => break,
        };
        let mut headers = request.headers.iter();
        let length = headers
            .find(|header| header.name.eq_ignore_ascii_case("content-length"))
            .and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
        match body.get(..length.unwrap_or(0)) {
            Some(body) if (request.method, request.path) == (Some("POST"), Some("/token")) => {
                return Ok(form_urlencoded::parse(body).into_owned().collect());
            }
            Some(_) => break,
            None => {}
        }
    }
    Ok(HashMap::new())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_is_read_however_it_is_split_and_only_from_a_whole_token_request() {
        let request = "POST /token HTTP/1.1\r\nContent-Length: 7\r\n\r\na=b%20c";
        for cut in 0..request.len() {
            let (first, rest) = request.as_bytes().split_at(cut);
            assert_eq!(read_form(first.chain(rest)).unwrap()["a"], "b c");
            assert!(read_form(first).unwrap().is_empty());
        }
        for (old, new) in [("POST", "GET"), ("/token", "/other"), ("HTTP/1.1", "junk")] {
            let other = request.replace(old, new);
            assert!(read_form(other.as_bytes()).unwrap().is_empty(), "{other}");
        }
    }
}
