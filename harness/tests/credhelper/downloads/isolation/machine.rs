//! A machine that has a credential for every source, and whose set-up changes at random.

use fastrand::Rng;
use hallpass_harness::{Harness, Identity};
use serde_json::json;
use wiremock::Request;

use super::bazelrc::{self, CELL, OTHER};
use super::case::{Case, pick};
use super::uris::GRPC_PATH;
use crate::downloads::bare;
use crate::downloads::servers::{Mock, Network, azure_token, status};
use crate::support::{Sandbox, harness};

/// The markers that no host may get.
pub(super) const NEVER_SENT: [&str; 2] = ["netrc default", "AWS secret"];
const GITHUB: [&str; 3] = ["github.com", "raw.githubusercontent.com", "ghcr.io"];
const ENTERPRISE: [&str; 2] = ["ghes.example", "raw.ghes.example"];
const OTHER_ENTERPRISE: &str = "git.partner.example";
const TENANCY: [&str; 2] = ["acme.ghe.com", "api.acme.ghe.com"];
const S3: &str = "b.s3.us-east-2.amazonaws.com";
const R2: &str = "a.r2.cloudflarestorage.com";
const ECR: &str = "1.dkr.ecr.us-east-2.amazonaws.com";
const GOOGLE: [&str; 3] = [
    "storage.googleapis.com",
    "b.storage.googleapis.com",
    "gcr.io",
];
const BLOB: &str = "/v2/team/a/blobs/sha256:0";
/// The variables that [`Machine::randomize`] may set.
const VARIABLES: [&str; 8] = [
    "GH_TOKEN",
    "GITHUB_TOKEN",
    "GH_ENTERPRISE_TOKEN",
    "GH_HOST",
    "GITHUB_SERVER_URL",
    "AWS_SESSION_TOKEN",
    "GF_REAPI_HOSTS",
    "REGISTRY_AUTH_FILE",
];

pub(super) struct Machine {
    pub(super) sandbox: Sandbox,
    pub(super) cell_token: String,
    _servers: (Harness, Network, Mock),
}

fn route(host: &str, source: &str, keys: &str) -> String {
    format!("[[routes]]\nhost = '{host}'\nsource = '{source}'\n{keys}\n")
}

impl Machine {
    pub(super) fn start() -> Self {
        let (h, mut sandbox) = (harness(), bare());
        sandbox.switch_to(&h, Identity::Developer);
        let network = Network::around(&mut sandbox);
        // A registry that asks for the password itself, so that a login shows in the reply.
        let registry =
            Mock::start(|_: &Request| status(401).insert_header("www-authenticate", "Basic"));
        let registries = [
            "ghcr.io",
            "quay.example",
            "files.example",
            "github.com",
            ECR,
        ];
        network.serve(&registries, registry.address());
        sandbox.script("wrapper", r#"exec bazel-credhelper "$@""#);
        sandbox.script("az", r#"echo '{"accessToken": "marker-az-end"}'"#);
        // Like the real `gh`, it prefers a variable to its login.
        let gh = r#"echo "${GH_TOKEN:-${GITHUB_TOKEN:-marker-gh-$4-end}}""#;
        sandbox.script("gh", gh);
        let cell_token = azure_token("cell", 36_000);
        sandbox.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN", &cell_token);
        Self {
            sandbox,
            cell_token,
            _servers: (h, network, registry),
        }
    }

    pub(super) fn randomize(&mut self, rng: &mut Rng) -> Case {
        let mut case = Case::default();
        for name in VARIABLES {
            self.sandbox.unset(name);
        }
        case.mark("az", &["a.blob.core.windows.net"]);
        case.mark_text("Google token", "ya29.", &GOOGLE);
        self.sandbox
            .set("KEY", case.mark("header", &["keyed.example"]));
        let mut routes = vec![
            route("keyed.example", "header", "name = 'X-Key'\nenv = 'KEY'"),
            route("quay.example", "oci", ""),
            route("*.ghes.example", "github", ""),
            route(ENTERPRISE[0], "github", ""),
            route(OTHER_ENTERPRISE, "github", ""),
        ];
        routes.extend(self.set_up_github(rng, &mut case));
        routes.extend(self.set_up_cell(rng, &mut case));
        self.set_up_aws(rng, &mut case);
        self.write_logins(rng, &mut case);
        rng.shuffle(&mut routes);
        let last = pick(rng, &[None, Some("netrc"), Some("netrc"), Some("none")]);
        routes.extend(last.map(|source| route("*", source, "")));
        let routes = format!("built_in_routes = true\n{}", routes.concat());
        self.sandbox.write(".hallpass.toml", &routes);
        case.description += &format!("\n{routes}");
        case
    }

    fn set(&mut self, case: &mut Case, name: &str, value: &str) {
        self.sandbox.set(name, value);
        case.description += &format!("{name}={value}\n");
    }

    /// Returns the cell's route, if it has one.
    fn set_up_cell(&mut self, rng: &mut Rng, case: &mut Case) -> Option<String> {
        // Without a route, nothing tells the cell from another cache or from a local server.
        let has_route = rng.bool();
        let mut hosts = vec![CELL];
        hosts.extend((!has_route).then_some("127.0.0.1"));
        if rng.bool() {
            self.set(case, "GF_REAPI_HOSTS", "bes.example");
            hosts.push("bes.example");
        }
        case.mark_text("cell token", &self.cell_token, &hosts);
        case.description += &bazelrc::write(rng, &self.sandbox, has_route);
        let suspect = pick(rng, &[OTHER, OTHER, "127.0.0.1"]);
        case.suspects.push((suspect, GRPC_PATH));
        has_route.then(|| route(CELL, "cell", ""))
    }

    /// Returns the route for a `*.ghe.com`, if one is in use.
    fn set_up_github(&mut self, rng: &mut Rng, case: &mut Case) -> Option<String> {
        case.mark_text("gh login", "marker-gh-github.com-end", &GITHUB);
        case.mark_text(
            "gh enterprise login",
            "marker-gh-ghes.example-end",
            &ENTERPRISE,
        );
        let (name, hosts): (_, &[_]) = pick(
            rng,
            &[
                ("github.com token", &GITHUB[..]),
                ("enterprise token", &ENTERPRISE),
                ("ghe.com token", &TENANCY),
            ],
        );
        let server = hosts[0];
        let token = case.mark(name, hosts);
        let spelling = match rng.u8(..4) {
            0 => server.to_uppercase(),
            _ => server.to_owned(),
        };
        let is_enterprise = server == ENTERPRISE[0];
        match rng.u8(..5) {
            0 => {}
            // A job, with its token in any variables.
            1 | 2 => {
                let url = format!("https://{spelling}{}", pick(rng, &["", "/"]));
                self.set(case, "GITHUB_SERVER_URL", &url);
                let choices: [&[_]; 4] = [
                    &["GITHUB_TOKEN"],
                    &["GH_TOKEN"],
                    &["GH_TOKEN", "GITHUB_TOKEN"],
                    &["GH_TOKEN", "GH_ENTERPRISE_TOKEN"],
                ];
                for variable in pick(rng, &choices) {
                    self.set(case, variable, &format!("ghs_{token}"));
                }
            }
            // A developer, with a personal token where `gh` would look for it.
            _ => {
                if server != GITHUB[0] || rng.bool() {
                    self.set(case, "GH_HOST", &spelling);
                }
                let variable = match is_enterprise {
                    true => "GH_ENTERPRISE_TOKEN",
                    false => pick(rng, &["GH_TOKEN", "GITHUB_TOKEN"]),
                };
                self.set(case, variable, &format!("ghp_{token}"));
            }
        }
        let suspects = [
            ("github.com", "/"),
            ("ghcr.io", BLOB),
            (OTHER_ENTERPRISE, "/"),
        ];
        case.suspects.push(pick(rng, &suspects));
        (server == TENANCY[0]).then(|| route("*.ghe.com", "github", ""))
    }

    fn set_up_aws(&mut self, rng: &mut Rng, case: &mut Case) {
        let secret = case.mark("AWS secret", &[]);
        self.sandbox.set("AWS_SECRET_ACCESS_KEY", secret);
        // A long-lived key could equally be for Cloudflare R2, so it may be sent there too.
        let id = match rng.bool() {
            true => case.mark("S3 key", &[S3, R2]),
            false => {
                let session = case.mark("AWS session", &[S3]);
                self.set(case, "AWS_SESSION_TOKEN", &session);
                case.suspects.push((R2, "/"));
                "ASIA".to_owned()
            }
        };
        self.set(case, "AWS_ACCESS_KEY_ID", &id);
    }

    /// Writes `.netrc`, and the logins of Docker and podman.
    fn write_logins(&mut self, rng: &mut Rng, case: &mut Case) {
        let mut netrc = String::new();
        for (name, host) in [
            ("netrc", "files.example"),
            ("netrc for GitHub", "github.com"),
        ] {
            let password = case.mark(name, &[host]);
            if rng.u8(..3) > 0 {
                netrc += &format!("machine {host} login me password {password}\n");
            }
        }
        let default = case.mark("netrc default", &[]);
        netrc += &format!("default login me password {default}");
        self.sandbox.write(".netrc", netrc);

        let login = |password: String| json!({"username": "me", "password": password});
        let mut auths = json!({ECR: login(case.mark("ECR login", &[ECR]))});
        let ghcr = login(case.mark("ghcr login", &["ghcr.io"]));
        if rng.bool() {
            auths[pick(rng, &["ghcr.io", "https://ghcr.io/v2/"])] = ghcr;
        }
        let docker = json!({"auths": auths}).to_string();
        self.sandbox.write(".docker/config.json", docker);

        let team = login(case.mark("podman login", &["quay.example"]));
        case.markers.last_mut().unwrap().path = "/team/";
        let podman = json!({"auths": {"quay.example/team": team}}).to_string();
        let file = self.sandbox.write(".config/containers/auth.json", podman);
        if rng.bool() {
            self.sandbox.set("REGISTRY_AUTH_FILE", file);
        }
    }
}
