//! What the downloads come from: real programs where there is one, and strict mocks elsewhere.

mod azure;
pub(super) mod github;
mod moto;
mod network;
mod registry;

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};

pub(super) use azure::{Azurite, Entra, azure_token};
pub(super) use moto::Moto;
pub(super) use network::Network;
pub(super) use registry::{Registry, TokenService};
use reqwest::blocking::{Client, ClientBuilder};
use tokio::runtime::Runtime;
use wiremock::{MockServer, Request, Respond, ResponseTemplate};

use super::Headers;
use crate::support::{Group, Sandbox, wait_until};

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

/// A real server with a home of its own. Dropping it ends its process group.
struct Daemon {
    address: SocketAddr,
    _group: Group,
    sandbox: Sandbox,
}

impl Daemon {
    /// Starts the command that `prepare` makes for a free port, and waits until it listens.
    fn start(prepare: impl FnOnce(&Sandbox, u16) -> Command) -> Self {
        let sandbox = Sandbox::empty();
        let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = free.local_addr().unwrap();
        let mut command = prepare(&sandbox, address.port());
        let log = File::create(sandbox.path("log")).unwrap();
        command.stdin(Stdio::null());
        command.stdout(log.try_clone().unwrap()).stderr(log);
        drop(free);
        let mut group = Group::spawn(&mut command);
        wait_until("the server listens", || {
            let is_alive = group.child.try_wait().unwrap().is_none();
            assert!(is_alive, "{}", sandbox.read("log"));
            TcpStream::connect(address).is_ok()
        });
        Self {
            address,
            _group: group,
            sandbox,
        }
    }
}
