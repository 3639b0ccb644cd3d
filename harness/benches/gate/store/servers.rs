//! The caches under test. Each runs on the proxy's core, and keeps its data in the folder `data`.

use std::path::Path;
use std::time::Duration;

use crate::load::TENANT;
use crate::proxy::Proxy;
use crate::site::{ISSUER, Site};

pub(super) const FOLDER: &str = "data/gate";

/// The gate in enforce mode, with its audit log in a file.
pub(super) fn gate(site: &Site, program: &Path, store: &str) -> Proxy {
    let config = |address| {
        format!(
            "listen = '{address}'\nworkers = 1\naudit_log = 'data/audit.jsonl'\n\
             [tenants.{TENANT}]\nstore = '{store}'\n\
             [[issuers]]\nissuer = '{ISSUER}'\njwks_file = 'jwks.json'\n"
        )
    };
    std::fs::create_dir_all(site.path("data")).unwrap();
    Proxy::start(site, program, &["serve", "--config"], config)
}

/// `buildbox-casd` with its defaults, and so without authorization or a log of calls.
pub(super) fn buildbox(site: &Site) -> Proxy {
    let program = match which::which("buildbox-casd") {
        Ok(native) => native.display().to_string(),
        Err(_) => format!(
            "{}/../scripts/debian-testing buildbox-casd",
            env!("CARGO_MANIFEST_DIR")
        ),
    };
    let inherited = ["PATH", "HOME", "XDG_CACHE_HOME", "DEBIAN_TESTING_ROOT"]
        .iter()
        .filter_map(|name| Some(format!("{name}={}", std::env::var(name).ok()?)));
    let inherited: Vec<_> = inherited.collect();
    let variables = shlex::try_join(inherited.iter().map(String::as_str)).unwrap();
    let script = |address| {
        format!(
            "exec env {variables} {program} --bind={address} --local-server-instance={TENANT} data/buildbox"
        )
    };
    Proxy::start(site, "/bin/sh".as_ref(), &[], script)
}

/// nginx serving the files in `data` over HTTP/1.1 with `sendfile`, and keeping no log.
pub(super) fn nginx(site: &Site) -> Proxy {
    let config = |address| {
        format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 1024; }}
            http {{
                access_log off; keepalive_requests 1000000000; sendfile on; tcp_nopush on;
                client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
                server {{ listen {address}; root data; }}
            }}"
        )
    };
    let folder = site.path("");
    let args = ["-e", "stderr", "-p", folder.to_str().unwrap(), "-c"];
    Proxy::start(site, &which::which("nginx").unwrap(), &args, config)
}

pub(super) fn remove_data(site: &Site) {
    std::fs::remove_dir_all(site.path("data")).unwrap();
}

/// User and system time, with that of threads that have ended. BuildBox starts and ends many.
pub(super) fn cpu_time(server: &Proxy) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    let ticks = fields.skip(11).take(2).map(|n| n.parse::<u64>().unwrap());
    Duration::from_millis(10 * ticks.sum::<u64>())
}
