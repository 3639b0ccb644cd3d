//! Envoy as a load balancer, with the config in `deploy/`.

use std::net::SocketAddr;

use serde_json::Value;

use super::{Daemon, free_address};
use crate::manual;
use crate::support::{Authority, Run, Sandbox, tool};

pub(crate) struct Envoy {
    address: SocketAddr,
    admin: SocketAddr,
    daemon: Daemon,
    _sandbox: Sandbox,
}

impl Envoy {
    /// Starts it without TLS, which Debian's Bazel lacks, after Envoy has validated it with TLS.
    pub(crate) fn before(gates: [SocketAddr; 2]) -> Option<Self> {
        let (program, sandbox) = (tool("envoy")?, Sandbox::empty());
        let (address, admin) = (free_address(), free_address());
        let [listen, manage, first, second] = [address, admin, gates[0], gates[1]]
            .map(|it| format!("address: {}, port_value: {}", it.ip(), it.port()));
        let config = manual::adapt(
            &manual::file("deploy/envoy/envoy.yaml"),
            &[
                ("address: 0.0.0.0, port_value: 443", &listen),
                ("address: 127.0.0.1, port_value: 9901", &manage),
                ("address: gate-a.internal, port_value: 8980", &first),
                ("address: gate-b.internal, port_value: 8980", &second),
                ("/etc/envoy/", ""),
            ],
        );
        Authority::new(&sandbox, "authority").equip(&sandbox);
        let envoy = |config: &str| {
            let mut command = sandbox.command(&program);
            command.args(["--disable-hot-restart", "--concurrency", "1", "-c"]);
            command.arg(sandbox.write("envoy.yaml", config));
            command
        };
        envoy(&config).args(["--mode", "validate"]).run().success();

        let (tls, filters) = (config.find("transport_socket:"), config.find(" filters:"));
        let plain = [&config[..tls.unwrap()], &config[filters.unwrap() + 1..]].concat();
        let mut daemon = Daemon::start(&mut envoy(&plain));
        daemon.wait_for_port(admin);
        daemon.wait_for_port(address);
        Some(Self {
            address,
            admin,
            daemon,
            _sandbox: sandbox,
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("grpc://{}", self.address)
    }

    /// Waits until exactly these gates pass its health check.
    #[track_caller]
    pub(crate) fn wait_for_healthy(&mut self, gates: &[SocketAddr]) {
        let client = reqwest::blocking::Client::builder().no_proxy();
        let client = client.tls_certs_only([]).build().unwrap();
        let url = format!("http://{}/clusters?format=json", self.admin);
        let mut wanted: Vec<u64> = gates.iter().map(|gate| gate.port().into()).collect();
        wanted.sort_unstable();
        self.daemon.wait_until("Envoy knows who is healthy", |_| {
            let clusters: Value = client.get(&url).send().unwrap().json().unwrap();
            let hosts = clusters["cluster_statuses"][0]["host_statuses"].as_array();
            let hosts = hosts.into_iter().flatten();
            let mut healthy: Vec<_> = hosts
                .filter(|host| host["health_status"]["failed_active_health_check"] != true)
                .filter_map(|host| host["address"]["socket_address"]["port_value"].as_u64())
                .collect();
            healthy.sort_unstable();
            healthy == wanted
        });
    }
}
