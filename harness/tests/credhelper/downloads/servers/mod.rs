//! What the downloads come from: real programs where there is one, and strict mocks elsewhere.

mod azure;
pub(super) mod github;
mod moto;
mod network;
mod registry;

use std::net::SocketAddr;

pub(super) use azure::{Azurite, Entra, azure_token};
pub(super) use moto::Moto;
pub(super) use network::Network;
pub(super) use registry::{Registry, TokenService};
use reqwest::blocking::{Client, ClientBuilder};
use tokio::runtime::Runtime;
use wiremock::{MockServer, Request, Respond, ResponseTemplate};

use super::Headers;
use crate::support::Daemon;

/// A loopback server that answers with a function, and keeps what it was asked.
pub(super) struct Mock {
    server: MockServer,
    runtime: Runtime,
}

impl Mock {
    pub(super) fn start(answer: impl Fn(&Request) -> ResponseTemplate + Respond + 'static) -> Self {
        let runtime = Runtime::new().unwrap();
        let server = runtime.block_on(MockServer::builder().start());
        let mock = wiremock::Mock::given(wiremock::matchers::any()).respond_with(answer);
        runtime.block_on(mock.mount(&server));
        Self { server, runtime }
    }

    pub(super) fn address(&self) -> SocketAddr {
        *self.server.address()
    }

    pub(super) fn url(&self, path: &str) -> String {
        self.server.uri() + path
    }

    pub(super) fn requests(&self) -> Vec<Request> {
        let requests = self.server.received_requests();
        self.runtime.block_on(requests).unwrap()
    }
}

/// A request's header, or nothing.
pub(super) fn header<'a>(request: &'a Request, name: &str) -> &'a str {
    let value = request.headers.get(name);
    value.map_or("", |value| value.to_str().unwrap())
}

/// The values of a field of the query or of the form.
pub(super) fn field(request: &Request, name: &str) -> Vec<String> {
    let pairs = (request.url.query_pairs()).chain(form_urlencoded::parse(&request.body));
    let named = pairs.filter(|(other, _)| other == name);
    named.map(|(_, value)| value.into_owned()).collect()
}

pub(super) fn status(code: u16) -> ResponseTemplate {
    ResponseTemplate::new(code)
}

pub(super) fn redirect(location: &str) -> ResponseTemplate {
    status(302).insert_header("location", location)
}

fn client() -> ClientBuilder {
    Client::builder().no_proxy().timeout(None)
}

/// The status and the body of a GET with `headers`.
pub(super) fn fetch(url: &str, headers: &Headers) -> (u16, String) {
    let request = client().build().unwrap().get(url);
    let request = (headers.iter()).fold(request, |request, (name, value)| {
        request.header(name, value)
    });
    let reply = request.send().unwrap();
    (reply.status().as_u16(), reply.text().unwrap())
}
