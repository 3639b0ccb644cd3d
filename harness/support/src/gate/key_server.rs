//! An issuer's web server, whose every reply a test writes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio_rustls::TlsAcceptor;

use super::{Io, Key, Server};

#[derive(Default)]
struct State {
    replies: HashMap<String, String>,
    requests: Vec<String>,
}

pub struct KeyServer {
    pub url: String,
    state: Arc<Mutex<State>>,
    _server: Server,
}

/// A whole HTTP reply. `status` may be followed by header lines.
pub fn http_reply(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

impl KeyServer {
    pub fn start(tls: Option<TlsAcceptor>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let state = Arc::<Mutex<State>>::default();
        let shared = Arc::clone(&state);
        let server = Server::start(tls, move |io| serve(io, Arc::clone(&shared)));
        Self {
            url: format!("{scheme}://{}", server.address),
            state,
            _server: server,
        }
    }

    /// Sets the raw reply to requests for `path`. If it is empty, the server sends nothing until
    /// the client disconnects.
    pub fn reply(&self, path: &str, reply: impl Into<String>) {
        self.state
            .lock()
            .unwrap()
            .replies
            .insert(path.to_owned(), reply.into());
    }

    pub fn publish(&self, path: &str, keys: &[&Key]) {
        let keys: Vec<_> = keys.iter().map(|key| key.jwk()).collect();
        self.reply(
            path,
            http_reply("200 OK", &json!({"keys": keys}).to_string()),
        );
    }

    /// Serves a discovery document for `issuer` whose keys are at `/jwks`.
    pub fn describe(&self, issuer: &str) {
        let document = json!({"issuer": issuer, "jwks_uri": format!("{}/jwks", self.url)});
        self.reply(
            "/.well-known/openid-configuration",
            http_reply("200 OK", &document.to_string()),
        );
    }

    /// The head of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.state.lock().unwrap().requests.clone()
    }
}

async fn serve(io: Box<dyn Io>, state: Arc<Mutex<State>>) -> Option<()> {
    let (mut io, mut head) = (BufReader::new(io), String::new());
    while io.read_line(&mut head).await.ok()? > 2 {}
    let reply = {
        let mut state = state.lock().unwrap();
        state.requests.push(head.clone());
        state.replies.get(head.split(' ').nth(1)?).cloned()
    };
    let reply = reply.unwrap_or_else(|| http_reply("404 Not Found", ""));
    if reply.is_empty() {
        io.read_line(&mut head).await.ok()?;
    }
    io.write_all(reply.as_bytes()).await.ok()?;
    io.shutdown().await.ok()
}
