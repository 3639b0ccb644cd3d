//! The config of the harness's gate, which trusts the mock issuers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use crate::mocks::github::Job;
use crate::mocks::gitlab::PROJECT_ID;
use crate::mocks::issuer::Issuer;
use crate::names;
use crate::plumbing::behavior;

pub(super) const SIGNING_KEY: &str = "signing-key.pem";

pub(super) fn gate_toml(
    base: &str,
    address: SocketAddr,
    upstreams: &BTreeMap<String, String>,
    audit_log: &Path,
    token_ttl: Option<Duration>,
) -> String {
    let ttl = token_ttl.map_or(i64::MAX, behavior::seconds);
    let issuer = |issuer: Issuer| (issuer.name(), issuer.jwks_url(base));
    let [
        (google, google_keys),
        (github, github_keys),
        (cluster, cluster_keys),
        (tokens, tokens_keys),
        (gitlab, gitlab_keys),
    ] = [
        Issuer::Google,
        Issuer::Github,
        Issuer::Kubernetes,
        Issuer::Tokens,
        Issuer::Gitlab,
    ]
    .map(issuer);
    let tenant = |(name, url): (&String, &String)| {
        let url = url.as_str();
        let entry = toml::toml! {
            upstream = url
            advertise_api_2_0 = true
        };
        (name.clone(), entry.into())
    };
    let tenants: toml::Table = upstreams.iter().map(tenant).collect();
    let repository = |(job, tenant): (Job, &str)| {
        toml::toml! {
            repository = (job.repository)
            repository_id = (job.repository_id)
            tenant = tenant
        }
    };
    let repositories = [
        (Job::main(), names::WEB_TENANT),
        (Job::data_main(), names::DATA_TENANT),
    ]
    .map(repository)
    .to_vec();

    toml::toml! {
        version = 1
        workers = 1
        audience = (names::CELL_AUDIENCE)
        audit_log = (audit_log.display().to_string())
        tenants = tenants

        [[issuers]]
        issuer = tokens
        jwks_url = tokens_keys

        [[issuers]]
        issuer = cluster
        jwks_url = cluster_keys
        subjects = [{ sub = (names::POD), tenant = (names::WEB_TENANT), scopes = ["cas:Read", "actioncache:Read"] }]

        [exchange]
        issuer = (format!("http://{address}"))
        signing_key = SIGNING_KEY
        job_token_seconds = (ttl.clamp(1, 3600))
        developer_token_seconds = (ttl.clamp(1, 300))

        [exchange.github]
        issuer = github
        jwks_url = github_keys
        repositories = repositories

        [[exchange.jobs]]
        issuer = gitlab
        jwks_url = gitlab_keys
        claims = { project_id = PROJECT_ID }
        tenant = (names::WEB_TENANT)
        scopes = ["cas:Read", "actioncache:Read"]

        [[exchange.jobs]]
        issuer = gitlab
        claims = { project_id = PROJECT_ID, ref_protected = "true", ref_path = "refs/heads/main" }
        tenant = (names::WEB_TENANT)
        scopes = ["cas:Write", "actioncache:Write", "remoteexecution:Run"]

        [[exchange.developers]]
        issuer = google
        jwks_url = google_keys
        audience = (names::CLIENT_ID)
        email_domains = ["example.com"]
        tenants = [(names::WEB_TENANT)]
    }
    .to_string()
}
