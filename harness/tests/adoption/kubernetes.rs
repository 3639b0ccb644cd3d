//! The manifests in `deploy/`: against Kubernetes' schemas, and against the gate that they run.

use prost::Message;
use serde_json::{Value, json};
use tonic::Code;

use super::manual;
use super::programs::python;
use crate::support::gate::{Client, Gate, Upstream, eventually, frame};
use crate::support::{Authority, Run, Sandbox, closed_port, repository, tool};

const FOLDER: &str = "deploy/kubernetes";

#[test]
fn every_manifest_fits_the_schemas_and_a_misspelt_one_does_not() {
    let Some(validator) = tool("kubernetes-validate") else {
        return;
    };
    let sandbox = Sandbox::empty();
    let manifests = sandbox.files(repository().join(FOLDER));
    let validate = |version, files: &[_]| {
        let mut command = sandbox.command(&validator);
        command.args(["--strict", "-k", version]).args(files).run()
    };
    // The first version whose gRPC probes are stable, and the newest.
    for version in ["1.27", "1.37"] {
        let ran = validate(version, &manifests).success();
        // A kind that it has no schema for is only a warning.
        assert!(!ran.to_string().contains("WARN"), "{ran}");
    }
    let misspelt = manual::adapt(&gate_yaml(), &[("service: liveness", "servise: liveness")]);
    let ran = validate("1.37", &[sandbox.write("misspelt.yaml", misspelt)]);
    assert!(
        ran.code == Some(1) && ran.to_string().contains("servise"),
        "{ran}"
    );
}

fn gate_yaml() -> String {
    manual::file(&format!("{FOLDER}/gate.yaml"))
}

/// The objects in `gate.yaml`, read by the validator's own YAML library.
struct Objects(Vec<Value>);

impl Objects {
    fn read() -> Option<Self> {
        let sandbox = Sandbox::empty();
        let mut command = sandbox.command(python("kubernetes-validate")?);
        let convert = "import json, sys, yaml; print(json.dumps([*yaml.safe_load_all(sys.stdin)]))";
        command.args(["-c", convert]);
        let objects = command.run_with(gate_yaml()).json();
        Some(Self(serde_json::from_value(objects).unwrap()))
    }

    fn get(&self, kind: &str, name: &str) -> &Value {
        let is_it = |object: &&Value| object["kind"] == kind && object["metadata"]["name"] == name;
        self.0.iter().find(is_it).unwrap()
    }

    fn pod(&self) -> &Value {
        &self.get("Deployment", "reapi-gate")["spec"]["template"]
    }

    fn container(&self) -> &Value {
        &self.pod()["spec"]["containers"][0]
    }

    fn config(&self) -> &str {
        let data = &self.get("ConfigMap", "reapi-gate")["data"];
        data["gate.toml"].as_str().unwrap()
    }

    /// The number of one of the container's ports.
    fn port(&self, name: &str) -> &Value {
        let mut ports = self.container()["ports"].as_array().unwrap().iter();
        &ports.find(|port| port["name"] == name).unwrap()["containerPort"]
    }
}

#[test]
fn only_the_gate_reaches_the_backends_and_the_admin_port_is_not_public() {
    let Some(all) = Objects::read() else { return };
    let gates = json!({"matchLabels": all.pod()["metadata"]["labels"]});
    let backends = &all.get("NetworkPolicy", "backends-behind-the-gate")["spec"];
    assert_eq!(
        backends["ingress"],
        json!([{"from": [{"podSelector": gates}]}])
    );

    let own = &all.get("NetworkPolicy", "reapi-gate")["spec"];
    assert_eq!(own["podSelector"], gates);
    let rules = own["ingress"].as_array().unwrap().iter();
    let public: Vec<_> = rules.filter(|rule| rule["from"].is_null()).collect();
    assert_eq!(public, [&json!({"ports": [{"port": "grpc"}]})]);
    let served = &all.get("Service", "gf-reapi-cell")["spec"]["ports"];
    assert!(
        served
            .as_array()
            .unwrap()
            .iter()
            .all(|port| port["targetPort"] == "grpc")
    );
}

#[test]
fn the_memory_limit_covers_the_gate_s_bound() {
    let Some(all) = Objects::read() else { return };
    let config: toml::Table = all.config().parse().unwrap();
    let number = |key: &str| config[key].as_integer().unwrap();
    let bound = number("max_buffer_mib") + 3 * number("max_connections") + 32;
    let limit = all.container()["resources"]["limits"]["memory"].as_str();
    let limit: i64 = limit.unwrap().strip_suffix("Mi").unwrap().parse().unwrap();
    assert!(bound <= limit, "{bound} MiB");
}

#[derive(Message)]
struct HealthRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_in_the_config_map_answers_the_probes_as_the_kubelet_sends_them() {
    let Some(all) = Objects::read() else { return };
    let sandbox = Sandbox::empty();
    Authority::new(&sandbox, "ca").equip(&sandbox);
    reapi_gate::generate_signing_key(&sandbox.path("signing-key.pem")).unwrap();
    sandbox.write("token", "token");
    let [listen, admin] = ["grpc", "admin"].map(|name| format!("0.0.0.0:{}", all.port(name)));
    let (nowhere, backend) = (closed_port().to_string(), Upstream::start());
    let config = manual::adapt(
        all.config(),
        &[
            (
                &format!("\nadmin_listen = \"{admin}"),
                "\nadmin_listen = \"127.0.0.1:0",
            ),
            (&listen, "127.0.0.1:0"),
            ("/etc/reapi-gate-tls/", ""),
            ("/etc/reapi-gate-keys/", ""),
            ("/var/run/secrets/kubernetes.io/serviceaccount/", ""),
            ("ca.crt", "ca.pem"),
            ("kubernetes.default.svc/", &format!("{nowhere}/")),
            (
                "example-cache/web\"",
                &format!("example-cache/web\"\nstore_endpoint = 'http://{nowhere}'"),
            ),
            (
                "cache-data.gf-rbe.svc:9092",
                &backend.url()["grpc://".len()..],
            ),
        ],
    );
    let config = format!("{config}\n[exchange.github]\njwks_url = 'https://{nowhere}/'");
    let gate = Gate::start(&sandbox, &config);
    let socket = tokio::net::TcpStream::connect(gate.admin_address()).await;
    let kubelet = Client::over(socket.unwrap()).await;

    for probe in ["livenessProbe", "readinessProbe"] {
        let probe = &all.container()[probe]["grpc"];
        assert_eq!(&probe["port"], all.port("admin"));
        let service = probe["service"].as_str().unwrap_or_default().to_owned();
        let request = frame(&HealthRequest { service }.encode_to_vec());
        eventually("the probe passes", async || {
            let check = "/grpc.health.v1.Health/Check";
            let answer = kubelet.raw(check, request.clone()).await;
            assert_eq!(answer.code, Code::Ok, "{answer:?}");
            // `status: SERVING`
            answer.messages == [[8, 1]]
        })
        .await;
    }
}
