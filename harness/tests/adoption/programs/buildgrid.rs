//! BuildGrid: a cache, and with a database and a worker an executor.

use std::net::SocketAddr;

use super::postgres::Postgres;
use super::{Daemon, free_address};
use crate::support::{Casd, Program, Run, Sandbox, tool};
use crate::team::INSTANCE;

const OWN_STORE: &str = "
storages:
  - !lru-storage &blobs {size: 256M}
caches:
  - !lru-action-cache &results {storage: *blobs, max-cached-refs: 1000}
";

/// A server of the instance [`INSTANCE`]. Dropping it kills it.
pub(crate) struct BuildGrid {
    address: SocketAddr,
    _worker: Vec<Daemon>,
    server: Daemon,
    _database: Option<Postgres>,
    sandbox: Sandbox,
}

impl BuildGrid {
    pub(crate) fn cache() -> Option<Self> {
        Self::start(OWN_STORE, "")
    }

    /// A cache that keeps nothing itself, so that any number of them are replicas.
    pub(crate) fn in_front_of(store: &Casd) -> Option<Self> {
        let url = store.url().replace("grpc:", "http:");
        let store = format!(
            "storages:\n  - !remote-storage &blobs {{url: '{url}'}}\n\
             caches:\n  - !remote-action-cache &results {{url: '{url}'}}\n"
        );
        Self::start(&store, "")
    }

    /// A cache and an executor. Its worker talks to it directly, as workers do.
    pub(crate) fn executor() -> Option<Self> {
        let worker = Program::find("buildbox-worker")?;
        let (bgd, database) = (tool("bgd")?, Postgres::start()?);
        let url = database.url();
        let sandbox = Sandbox::empty();
        let mut migrate = sandbox.command(bgd);
        migrate.args(["migrate", "apply", &url]).run().success();
        let scheduler = format!(
            "{OWN_STORE}connections:\n  - !sql-connection &sql {{connection-string: '{url}'}}\n\
             schedulers:\n  - !sql-scheduler &jobs {{sql: *sql, storage: *blobs, action-cache: *results}}\n"
        );
        let mut grid = Self::start(&scheduler, ", !execution {scheduler: *jobs}")?;
        grid._database = Some(database);

        let (server, local) = (format!("http://{}", grid.address), free_address());
        let mut casd = Program::find("buildbox-casd")?.command(&grid.sandbox);
        casd.args([
            format!("--bind={local}"),
            format!("--cas-remote={server}"),
            format!("--cas-instance={INSTANCE}"),
            format!("--proxy-instance={INSTANCE}"),
        ]);
        // A FUSE mount wouldn't be seen from the worker's chroot.
        casd.env("BUILDBOX_STAGER", "copy-or-link");
        let mut casd = Daemon::start(casd.arg(grid.sandbox.path("staged")));
        casd.wait_for_port(local);
        let runner = which::which("buildbox-run-hosttools");
        let runner = runner.unwrap_or("/usr/bin/buildbox-run-hosttools".into());
        let mut worker = worker.command(&grid.sandbox);
        worker.args([
            format!("--instance={INSTANCE}"),
            format!("--bots-remote={server}"),
            format!("--cas-remote=http://{local}"),
            format!("--buildbox-run={}", runner.display()),
        ]);
        grid._worker = vec![Daemon::start(&mut worker), casd];
        Some(grid)
    }

    fn start(parts: &str, more_services: &str) -> Option<Self> {
        let (bgd, sandbox, address) = (tool("bgd")?, Sandbox::empty(), free_address());
        let config = format!(
            "server:\n  - !channel {{address: '{address}', insecure-mode: true}}\n\
             authorization: {{method: none}}\nthread-pool-size: 50\n{parts}\
             instances:\n  - name: {INSTANCE}\n    services: [!cas {{storage: *blobs}}, \
             !bytestream {{storage: *blobs}}, !action-cache {{cache: *results}}{more_services}]\n"
        );
        sandbox.write("grid.yaml", config);
        let mut command = sandbox.command(bgd);
        let mut server = Daemon::start(command.args(["server", "start", "-vv", "grid.yaml"]));
        server.wait_for_port(address);
        Some(Self {
            address,
            _worker: Vec::new(),
            server,
            _database: None,
            sandbox,
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("grpc://{}", self.address)
    }

    /// How many calls of `method` its log shows.
    pub(crate) fn calls_of(&self, method: &str) -> usize {
        let log = self.server.log();
        let received = log.lines().filter(|line| line.contains("Received request"));
        received.filter(|line| line.contains(method)).count()
    }
}
