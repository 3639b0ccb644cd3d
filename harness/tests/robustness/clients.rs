//! Every way in which one of our tools gets a token, ready to be run under rough conditions.

use std::process::Command;
use std::sync::Mutex;

use hallpass_harness::Endpoint::{Aws, Exchange, Github, Iam, MetadataToken, Sts, Token};
use hallpass_harness::names::{
    self, AWS_ROLE, CI, DEV_A, GITHUB_MAIN, TERRAFORM, VM, WORKFORCE_USER,
};
use hallpass_harness::{CellOptions, Endpoint, Harness, Identity, KeyFormat, SubjectSource};
use serde_json::Value;

pub(super) use crate::support::with_browser;
use crate::support::{Ran, Run, Sandbox, harness, wrapped};

pub(super) const CELL_REQUEST: &str =
    r#"{"uri": "https://gf-reapi-cell.gf-rbe.svc/google.bytestream.ByteStream"}"#;
pub(super) const STORAGE_REQUEST: &str = r#"{"uri": "https://storage.googleapis.com/b/o"}"#;

#[derive(Clone, Copy)]
pub(super) struct Client {
    pub(super) name: &'static str,
    identity: Identity,
    prepare: fn(&Harness, &mut Sandbox),
    line: &'static str,
    stdin: &'static str,
    /// What a first run calls.
    pub(super) endpoints: &'static [Endpoint],
    /// Whose token it gets.
    pub(super) owner: &'static str,
}

pub(super) const USER: Client = Client {
    name: "a user's token",
    identity: Identity::Developer,
    prepare: |_, _| {},
    line: "gcp-auth token",
    stdin: "",
    endpoints: &[Token],
    owner: DEV_A,
};

pub(super) const IMPERSONATION: Client = Client {
    name: "an impersonated token",
    line: "gcp-auth token --impersonate-service-account terraform@example-project.iam.gserviceaccount.com",
    endpoints: &[Token, Iam],
    owner: TERRAFORM,
    ..USER
};

pub(super) const KEY: Client = Client {
    name: "a key's token",
    prepare: |h, s| drop(s.use_credentials(&h.service_account_key(CI, KeyFormat::Pkcs8))),
    owner: CI,
    ..USER
};

pub(super) const HELPER_IN_A_JOB: Client = Client {
    name: "the helper in a job",
    identity: Identity::GithubMain,
    line: "bazel-credhelper get",
    stdin: CELL_REQUEST,
    endpoints: &[Github, Exchange],
    owner: GITHUB_MAIN,
    ..USER
};

pub(super) const HELPER_FOR_STORAGE: Client = Client {
    name: "the helper for Cloud Storage",
    line: "bazel-credhelper get",
    stdin: STORAGE_REQUEST,
    ..USER
};

pub(super) const CI_STEP: Client = Client {
    name: "the CI step",
    line: "gh-oidc-exchange",
    stdin: "",
    ..HELPER_IN_A_JOB
};

pub(super) const ALL: &[Client] = &[
    USER,
    IMPERSONATION,
    KEY,
    HELPER_IN_A_JOB,
    HELPER_FOR_STORAGE,
    CI_STEP,
    Client {
        name: "a key's ID token",
        line: "gcp-auth id-token --audience a",
        ..KEY
    },
    Client {
        name: "an impersonated ID token",
        line: "gcp-auth id-token --audience a --impersonate-service-account terraform@example-project.iam.gserviceaccount.com",
        ..IMPERSONATION
    },
    Client {
        name: "a job's federated token",
        identity: Identity::GithubMain,
        endpoints: &[Github, Sts, Iam],
        owner: CI,
        ..USER
    },
    Client {
        name: "an AWS role's token",
        prepare: |h, s| drop(s.use_credentials(&h.external_account(SubjectSource::Aws).unwrap())),
        endpoints: &[Aws, Sts],
        owner: AWS_ROLE,
        ..USER
    },
    Client {
        name: "a workforce user's token",
        prepare: |h, s| drop(s.use_credentials(&h.external_account_authorized_user())),
        endpoints: &[Sts],
        owner: WORKFORCE_USER,
        ..USER
    },
    Client {
        name: "a VM's token",
        identity: Identity::Vm,
        endpoints: &[MetadataToken],
        owner: VM,
        ..USER
    },
    Client {
        name: "a VM's ID token",
        identity: Identity::Vm,
        line: "gcp-auth id-token --audience a",
        endpoints: &[MetadataToken],
        owner: VM,
        ..USER
    },
    Client {
        name: "the helper for a developer",
        identity: Identity::Developer,
        endpoints: &[Token, Exchange],
        owner: DEV_A,
        ..HELPER_IN_A_JOB
    },
];

/// It isn't in [`ALL`], since it keeps its token in files of its own and needs Terraform.
pub(super) fn tfo() -> Option<Client> {
    crate::support::tool("terraform")?;
    Some(Client {
        name: "tfo",
        prepare: |h, s| {
            h.set_secret(
                names::PROJECT,
                "azure",
                "an-azure-secret-of-some-length",
                &[TERRAFORM],
            );
            let config = serde_json::json!({
                "service_account": TERRAFORM,
                "azure_client_id": "client",
                "azure_secret_name": "azure",
                "secrets_project": names::PROJECT,
            });
            s.write("infra/p/config.json", config.to_string());
            let careless = ["gcp_access_token", "azure_client_secret"].map(|name| {
                format!("variable \"{name}\" {{}}\noutput \"{name}\" {{ value = var.{name} }}\n")
            });
            s.write("infra/p/a/main.tf", careless.concat());
        },
        line: "sh -c 'rm -f infra/p/.token_metadata; tfo plan --report tmp/report.md >&2 && grep ya29 infra/p/*.tfvars'",
        endpoints: &[Token, Iam, Endpoint::SecretManager],
        ..IMPERSONATION
    })
}

/// One client, with a harness and a home of its own.
pub(super) struct Scene {
    pub(super) client: Client,
    pub(super) harness: Harness,
    pub(super) sandbox: Sandbox,
}

impl Client {
    pub(super) fn scene(self) -> Scene {
        self.scene_with(&CellOptions::default())
    }

    pub(super) fn scene_with(self, cell: &CellOptions) -> Scene {
        let harness = harness();
        if self.endpoints.contains(&Exchange) {
            harness.start_cell(cell).unwrap();
        }
        let mut sandbox = Sandbox::new(&harness, self.identity);
        // Make other identities available, so that a client that fell back to one would be caught.
        sandbox.set("GCE_METADATA_HOST", harness.address().to_string());
        if self.identity == Identity::GithubMain {
            sandbox.write(
                "gcloud/application_default_credentials.json",
                harness.authorized_user(names::DEV_B).to_string(),
            );
        }
        (self.prepare)(&harness, &mut sandbox);
        sandbox.write("stdin", self.stdin);
        Scene {
            client: self,
            harness,
            sandbox,
        }
    }
}

impl Scene {
    /// Its stdin is in the sandbox's file `stdin`.
    pub(super) fn command(&self) -> Command {
        self.sandbox.line(self.client.line)
    }

    pub(super) fn run(&self) -> Ran {
        self.run_under(&[])
    }

    pub(super) fn run_under(&self, wrapper: &[&str]) -> Ran {
        wrapped(wrapper, &self.command()).run_with(self.client.stdin)
    }

    /// Checks that a run gave a live token of the right identity, and returns it.
    #[track_caller]
    pub(super) fn token(&self, ran: Ran) -> String {
        let output = ran.line();
        let token = output
            .split([' ', '"'])
            .find(|word| word.starts_with("ya29.") || word.starts_with("eyJ"));
        let token = token.unwrap_or_else(|| panic!("no token in {output}"));
        assert!(
            self.harness
                .issued_secrets()
                .iter()
                .any(|issued| issued == token),
            "{token} was never issued"
        );
        assert_eq!(
            owner(&self.harness, token).as_deref(),
            Some(self.client.owner),
            "{}",
            self.client.name
        );
        token.to_owned()
    }

    pub(super) fn clear_cache(&self) {
        let _ = std::fs::remove_dir_all(self.sandbox.path("hallpass/cache"));
    }

    /// How often each of the client's endpoints was called.
    pub(super) fn counts(&self) -> Vec<usize> {
        self.client
            .endpoints
            .iter()
            .map(|&endpoint| self.harness.calls_to(endpoint).len())
            .collect()
    }
}

fn owner(harness: &Harness, token: &str) -> Option<String> {
    harness.token_owner(token).or_else(|| {
        let claims = jsonwebtoken::dangerous::insecure_decode::<Value>(token)
            .ok()?
            .claims;
        claims["email"]
            .as_str()
            .or(claims["sub"].as_str())
            .map(str::to_owned)
    })
}

/// Checks many cases at once, since most of their time goes in waiting, and names those that fail.
pub(super) fn check_each<T: Send>(
    cases: impl IntoIterator<Item = (String, T)>,
    check: impl Fn(T) + Sync,
) {
    let cases = Mutex::new(cases.into_iter().collect::<Vec<_>>());
    let next = || cases.lock().unwrap().pop();
    let work = || {
        let fails =
            |case| std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(case))).is_err();
        std::iter::from_fn(next)
            .filter_map(|(name, case)| fails(case).then_some(name))
            .collect::<Vec<_>>()
    };
    let failed: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..16).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    assert!(failed.is_empty(), "{failed:#?}");
}

/// Checks one thing of every client.
pub(super) fn for_each_client(check: impl Fn(Client) + Sync) {
    check_each(
        ALL.iter().map(|client| (client.name.to_owned(), *client)),
        check,
    );
}

/// A wrapper under which a process can't allocate more than 64 MiB.
pub(super) const MEMORY_CAP: &[&str] = &[
    "sh",
    "-c",
    r#"ulimit -d 65536 2> /dev/null; exec "$@""#,
    "-",
];

/// The same for `tfo`, beside the 64 MiB that it reserves as a stack to read code on.
pub(super) const TFO_MEMORY_CAP: &[&str] = &[
    "sh",
    "-c",
    r#"ulimit -d 131072 2> /dev/null; exec "$@""#,
    "-",
];
