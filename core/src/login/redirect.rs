//! The HTTP listener on loopback that the provider redirects the browser to, and the page that it
//! shows.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use url::Url;

use crate::{Error, ErrorKind, Result, Secret};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_HEADERS: usize = 256;

pub(super) struct Listener {
    socket: TcpListener,
    uri: String,
    state: Secret,
    sender: Sender<Callback>,
    callbacks: Receiver<Callback>,
}

/// The parameters of a redirect whose `state` is correct.
pub(super) struct Redirect {
    /// The authorization code, or OAuth's `error`.
    pub(super) outcome: std::result::Result<Secret, String>,
    pub(super) description: Option<String>,
    pub(super) issuer: Option<String>,
}

/// A redirect, with the browser's connection to answer on. A pasted URL has no connection.
pub(super) struct Callback {
    pub(super) redirect: Redirect,
    browser: Option<TcpStream>,
}

/// Parses `uri`, if it is one that the listener can serve.
pub fn loopback_redirect(uri: &str) -> Option<Url> {
    Url::parse(uri).ok().filter(|url| {
        url.scheme() == "http"
            && matches!(url.host_str(), Some("127.0.0.1" | "localhost"))
            && url.port() != Some(0)
            && url.fragment().is_none()
    })
}

impl Listener {
    /// Listens at the `registered` redirect URI. If that names no port, any free port is used.
    pub(super) fn bind(state: Secret, registered: Option<&str>) -> Result<Self> {
        let registered = registered.unwrap_or("http://127.0.0.1/");
        let mut url = loopback_redirect(registered).ok_or_else(|| {
            let cause = format!("the redirect URI {registered:.200} doesn't lead to this machine");
            Error::invalid(
                cause,
                "it must start with http://127.0.0.1 or http://localhost",
            )
        })?;
        let bind = || -> io::Result<_> {
            let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, url.port().unwrap_or(0)))?;
            socket.set_nonblocking(true)?;
            Ok((socket.local_addr()?.port(), socket))
        };
        let (port, socket) = bind().map_err(|error| {
            let (place, next_step) = match url.port() {
                Some(port) => (
                    format!(":{port}"),
                    "stop what uses that port, or use --device",
                ),
                None => (
                    String::new(),
                    "allow loopback connections, or choose another flow",
                ),
            };
            let cause = format!("can't listen on 127.0.0.1{place}: {error}");
            Error::new(ErrorKind::Io, cause, next_step)
        })?;
        // Providers compare redirect URIs as text, so one that has a port is sent exactly as it was
        // written.
        let uri = match url.port() {
            None if url.set_port(Some(port)).is_ok() => url.into(),
            _ => registered.to_owned(),
        };
        let (sender, callbacks) = mpsc::channel();
        Ok(Self {
            socket,
            uri,
            state,
            sender,
            callbacks,
        })
    }

    pub(super) fn uri(&self) -> &str {
        &self.uri
    }

    /// Also accepts the redirect's URL as a line of `input`.
    pub(super) fn accept_pasted(&self, input: impl Read + Send + 'static) {
        let (state, sender) = (self.state.clone(), self.sender.clone());
        std::thread::spawn(move || {
            let mut lines = BufReader::new(input.take(MAX_REQUEST_BYTES))
                .lines()
                .map_while(io::Result::ok);
            if let Some(redirect) = lines.find_map(|line| redirect_in(line.trim(), &state)) {
                let _ = sender.send(Callback {
                    redirect,
                    browser: None,
                });
            }
        });
    }

    pub(super) fn wait(&self, limit: Duration) -> Option<Callback> {
        let started = Instant::now();
        while started.elapsed() < limit {
            // Browsers open connections that they never use, so each gets a thread.
            if let Ok((stream, _)) = self.socket.accept() {
                let (state, sender) = (self.state.clone(), self.sender.clone());
                std::thread::spawn(move || serve(stream, &state, &sender));
            }
            if let Ok(callback) = self.callbacks.recv_timeout(Duration::from_millis(10)) {
                return Some(callback);
            }
        }
        None
    }
}

impl Callback {
    /// Answers the browser with a page that says how the login ended.
    pub(super) fn show_page(self, heading: &str, text: &str) {
        if let Some(browser) = self.browser {
            let _ = respond(&browser, "200 OK", heading, text);
        }
    }
}

fn serve(stream: TcpStream, state: &Secret, sender: &Sender<Callback>) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    let target = read_target(&stream)?;
    match target.and_then(|target| redirect_in(&target, state)) {
        Some(redirect) => {
            let _ = sender.send(Callback {
                redirect,
                browser: Some(stream),
            });
            Ok(())
        }
        None => respond(
            &stream,
            "404 Not Found",
            "Not this login",
            "Open the link that your terminal shows.",
        ),
    }
}

/// The path and query of a GET request, or `None` for anything else. It reads all of the headers,
/// because closing with some unread would reset the connection before the page arrives.
fn read_target(stream: impl Read) -> io::Result<Option<String>> {
    let mut stream = stream.take(MAX_REQUEST_BYTES);
    let (mut received, mut chunk) = (Vec::new(), [0; 4096]);
    loop {
        let count = stream.read(&mut chunk)?;
        received.extend_from_slice(&chunk[..count]);
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&received) {
            Ok(httparse::Status::Partial) if count > 0 => {}
            Ok(httparse::Status::Complete(_)) if request.method == Some("GET") => {
                return Ok(request.path.map(str::to_owned));
            }
            _ => return Ok(None),
        }
    }
}

fn redirect_in(address: &str, state: &Secret) -> Option<Redirect> {
    let (_, query) = address.split_once('?')?;
    let field = |wanted: &str| {
        let mut pairs = form_urlencoded::parse(query.as_bytes());
        pairs
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value.into_owned())
    };
    let given = field("state")?;
    aws_lc_rs::constant_time::verify_slices_are_equal(given.as_bytes(), state.expose().as_bytes())
        .ok()?;
    let code = || field("code").map(|code| Ok(Secret::new(code)));
    Some(Redirect {
        outcome: field("error").map(Err).or_else(code)?,
        description: field("error_description"),
        issuer: field("iss"),
    })
}

fn respond(mut stream: &TcpStream, status: &str, heading: &str, text: &str) -> io::Result<()> {
    let page = format!(
        include_str!("landing.html"),
        heading = escape(heading),
        text = escape(text)
    );
    let response = format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/html; charset=utf-8\r\ncontent-length: {}\r\n\
         content-security-policy: default-src 'none'; style-src 'unsafe-inline'\r\n\
         referrer-policy: no-referrer\r\ncache-control: no-store\r\nconnection: close\r\n\r\n{page}",
        page.len()
    );
    stream.write_all(response.as_bytes())
}

fn escape(text: &str) -> String {
    let pairs = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
    ];
    pairs
        .iter()
        .fold(text.to_owned(), |text, (from, to)| text.replace(*from, to))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_get_request_has_a_target() {
        let request = "GET /?code=a HTTP/1.1\r\ncookie: é\r\n\r\n".as_bytes();
        for split in 0..request.len() {
            let (start, rest) = request.split_at(split);
            assert_eq!(read_target(start.chain(rest)).unwrap().unwrap(), "/?code=a");
            assert_eq!(read_target(start).unwrap(), None);
        }
        for other in ["POST /?code=a HTTP/1.1\r\n\r\n", "\x16\x03\x01"] {
            assert_eq!(read_target(other.as_bytes()).unwrap(), None);
        }
        let endless = "GET /".as_bytes().chain(io::repeat(b'a'));
        assert_eq!(read_target(endless).unwrap(), None);
    }
}
