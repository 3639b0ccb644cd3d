//! The released Rust API: every documented function, field, variant, constant and trait.
//!
//! A change that would break a caller keeps this file from compiling.
#![allow(clippy::type_complexity)]

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;
use hallpass_core::google::*;
use hallpass_core::{Context, Error, ErrorKind, Freshness, Result, Secret, Token};
use hallpass_harness::*;
use http::HeaderMap;
use jiff::Timestamp;
use reapi_gate::{Gate, generate_signing_key};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

fn any<T>() -> T {
    unreachable!()
}

/// `Type: (Traits) { field: Type, ... } [Variant, Variant(Type), ...];`
macro_rules! types {
    ($($name:ty: ($($bounds:tt)*)
        $({ $($field:ident: $kind:ty),* })?
        $([ $($variant:ident $(($payload:ty))?),* ])?;
    )*) => {$(
        const _: () = {
            type Pinned = $name;
            const fn implements<T: Send + $($bounds)*>() {}
            implements::<Pinned>();
            $($(let _: fn(&Pinned) -> &$kind = |value| &value.$field;)*)?
            $($(let _ = || Pinned::$variant $((any::<$payload>()))?;)*)?
        };
    )*};
}

types! {
    Context: (Sync + Clone + Debug);
    ErrorKind: (Sync + Copy + Debug + Eq) [
        NotAuthenticated, Expired, ReauthenticationNeeded, UnknownFlow, BrowserTimedOut,
        Cancelled, ScopeNotGranted, MetadataUnavailable, ImpersonationDenied, Refused,
        Unavailable, Invalid, Io
    ];
    Error: (Sync + Clone + std::error::Error);
    ServiceAccount: (Sync + Clone + Debug + Eq + Hash + FromStr + Display);
    Impersonation: (Sync + Clone + Debug + Eq + FromStr + Display);
    Claims: (Sync + Clone + Debug + Default + Serialize) {
        issuer: Option<String>, subject: Option<String>, email: Option<String>,
        name: Option<String>, username: Option<String>, client_id: Option<String>,
        issued_at: Option<Timestamp>, expires_at: Option<Timestamp>
    };
    Options: (Sync + Clone + Debug + Default) {
        flow: Option<Flow>, scopes: Vec<String>, impersonate: Option<Impersonation>,
        prefer_gcloud_account: bool
    };
    Credentials: (Sync + Clone + Debug);
    Flow: (Sync + Copy + Debug + Eq + FromStr + Display + Serialize + DeserializeOwned) [
        WorkloadIdentity, ServicePrincipal, Interactive, GcloudAdc, Gcloud, Metadata
    ];
    BrowserLogin: ();
    OAuthClient: (Sync + Clone + Debug);
    LoggedOut: (Sync + Debug + Default) { had_login: bool, failure: Option<Error> };
    Storage: (Sync + Clone + Debug + Eq + Serialize + Display) [Keychain, File];
    IdentityType: (Sync + Copy + Debug + Eq + Serialize + Display) [
        User, ServiceAccount, Federated
    ];
    Status: (Sync + Clone + Debug + Serialize) {
        flow: Flow, reason: String, identity_type: IdentityType, claims: Claims,
        impersonating: Vec<String>, scopes: Vec<String>, project: Option<String>,
        quota_project: Option<String>, expires_at: Option<Timestamp>, storage: Option<Storage>
    };
    Secret: (Sync + Clone + Debug + DeserializeOwned);
    Token: (Sync + Clone + Debug);
    Freshness: (Sync + Copy + Debug + Eq + Default) [ValidFor(Duration), New];
    Behavior: (Sync + Clone + Debug + Default) {
        token_ttl: Option<Duration>, lifetimes: BTreeMap<Endpoint, Duration>,
        extended_lifetimes: bool, rotate_refresh_tokens: bool,
        reauthentication: Option<Reauthentication>, browser_user: String, consent: Consent,
        sts_expires_in: bool, corrupt_secrets: bool, delays: BTreeMap<Endpoint, Duration>,
        vm_scopes: Option<Vec<String>>, flavored_tokens: bool, barrier: Option<Barrier>
    };
    Barrier: (Sync + Copy + Debug + Eq) [
        Perimeter, ServiceDisabled, BillingDisabled, QuotaProjectDenied
    ];
    Reauthentication: (Sync + Copy + Debug + Eq) [InvalidRapt, RaptRequired];
    Consent: (Sync + Clone + Debug + Eq) [Grant, GrantOnly(Vec<String>), Decline];
    CellOptions: (Sync + Clone + Debug + Default);
    Cell: (Sync + Debug);
    KeyFormat: (Sync + Copy + Debug + Eq) [Pkcs8, Pkcs1];
    SubjectSource<'static>: (Sync + Copy + Debug) [
        File(&'static Path), Url(&'static Job), Executable(&'static Path), Aws
    ];
    Endpoint: (Sync + Copy + Debug + Ord + Hash + Serialize + ValueEnum) [
        Authorize, Token, Revoke, Tokeninfo, Userinfo, Jwks, Sts, Iam, SecretManager,
        MetadataToken, Metadata, Storage, Aws, Github, Exchange, Unknown, Gate, Capabilities,
        ActionCache, Cas, Bytestream
    ];
    Identity: (Sync + Copy + Debug + Eq + ValueEnum) [
        Developer, DeveloperB, DeveloperC, GithubMain, GithubPr, GithubData, Pod, Vm, Nobody,
        GitlabMain, GitlabMr
    ];
    Environment: (Sync + Clone + Default + Debug);
    Fault: (Sync + Clone + Debug + Eq) [
        Status(u16), RetryAfter(u32), Html(u16), CutOff, Disconnect, Redirect, Oversized,
        Silence, Delay(Duration), Grpc(GrpcCode), Oauth(&'static str)
    ];
    Job: (Sync + Clone + Debug + Eq) {
        repository: String, repository_id: String, git_ref: String, event: String
    };
    Harness: (Sync + Debug);
    Issuer: (Sync + Copy + Debug + Eq) [Google, Github, Kubernetes, Tokens, Gitlab];
    Call: (Sync + Clone + Debug + Serialize) {
        endpoint: Endpoint, method: String, path: String, caller: Option<String>,
        target: Option<String>, scopes: Vec<String>, quota_project: Option<String>, status: u16,
        injected: bool
    };
    Gate: (Sync + Debug);
}

const _: fn(&Path) -> Result<()> = generate_signing_key;

const _: fn(&Context, &Path, TcpListener) -> Result<Gate> = Gate::start;
const _: fn(&Gate) -> SocketAddr = Gate::address;
const _: fn(&Gate) -> Option<SocketAddr> = Gate::admin_address;
const _: fn(&Gate) -> Result<()> = Gate::reload;
const _: fn(Gate) = Gate::stop;

const _: fn(&Context, &Options) -> Result<Credentials> = log_in_with;
const _: fn(&Context) -> Result<LoggedOut> = log_out;

const _: fn(&Context, OAuthClient, &Options) -> Result<BrowserLogin> = BrowserLogin::start;
const _: fn(&BrowserLogin) -> &str = BrowserLogin::url;
const _: fn(&BrowserLogin) -> bool = BrowserLogin::open_browser;
const _: fn(&BrowserLogin, io::Stdin) = BrowserLogin::accept_pasted;
const _: fn(BrowserLogin, Duration) -> Result<Credentials> = BrowserLogin::finish;

const _: fn() -> Context = Context::from_process;
const _: fn(Vec<(String, String)>) -> Context = Context::from_vars;
const _: fn(&Context, Duration) -> Context = Context::with_deadline;

const _: fn(&Context, &Options) -> Result<Credentials> = Credentials::resolve;
const _: fn(&Credentials) -> Flow = Credentials::flow;
const _: fn(&Credentials) -> Result<Token> = Credentials::token;
const _: fn(&Credentials, Freshness) -> Result<Token> = Credentials::token_with;
const _: fn(&Credentials, Option<&str>) -> Result<Token> = Credentials::id_token;
const _: fn(&Credentials) -> Option<&str> = Credentials::quota_project;
const _: fn(&Credentials, &mut HeaderMap) -> Result<()> = Credentials::authorize;
const _: fn(&Credentials, &str, &str) -> Result<Secret> = Credentials::access_secret;
const _: fn(&Credentials) -> Result<Status> = Credentials::status;

const _: fn(&Error) -> ErrorKind = Error::kind;

const _: fn(ServiceAccount) -> Impersonation = Impersonation::new;
const _: fn(Impersonation, Vec<ServiceAccount>) -> Impersonation = Impersonation::delegates;
const _: fn(Impersonation, Duration) -> Impersonation = Impersonation::lifetime;

const _: fn(String, Option<Secret>) -> OAuthClient = OAuthClient::new;
const _: fn(&Path) -> Result<OAuthClient> = OAuthClient::from_file;
const _: fn(&Context) -> Result<Option<OAuthClient>> = OAuthClient::configured;

const _: fn(String) -> Secret = Secret::new;
const _: fn(&Secret) -> &str = Secret::expose;

const _: fn(&Token) -> &Secret = Token::secret;
const _: fn(&Token) -> Option<Timestamp> = Token::expires_at;
const _: fn(&Token, Timestamp) -> Option<Duration> = Token::time_left;

const _: fn(&Cell) -> SocketAddr = Cell::address;
const _: fn(&Cell) -> String = Cell::url;
const _: fn(&Cell) -> &Path = Cell::audit_log;
const _: fn(&Cell) -> Vec<Value> = Cell::audit_rows;
const _: fn(&Cell, &str) -> Option<usize> = Cell::cached_actions;

const _: fn(CellOptions, &str, String) -> CellOptions = CellOptions::upstream;
const _: fn(CellOptions, Duration) -> CellOptions = CellOptions::token_ttl;
const _: fn(CellOptions, PathBuf) -> CellOptions = CellOptions::audit_log;

const _: fn(&Environment, &mut Command) = Environment::apply;
const _: for<'a> fn(&'a Environment, &str) -> Option<&'a OsStr> = Environment::get;

const _: fn(&Harness) -> Environment = Harness::aws_variables;
const _: for<'a> fn(&'a Harness, &CellOptions) -> io::Result<&'a Cell> = Harness::start_cell;
const _: fn(&Harness) -> String = Harness::client_secret;
const _: fn(&Harness) -> Value = Harness::oauth_client;
const _: fn(&Harness, &str) -> Value = Harness::authorized_user;
const _: fn(&Harness, &str, &[&str]) -> Value = Harness::authorized_user_with_scopes;
const _: fn(&Harness, &str, KeyFormat) -> Value = Harness::service_account_key;
const _: fn(&Harness, SubjectSource<'_>) -> io::Result<Value> = Harness::external_account;
const _: fn(&Harness) -> Value = Harness::external_account_authorized_user;
const _: fn(&Harness, Value, &[&str], &str) -> Value = Harness::impersonated_service_account;
const _: fn(&Harness, &str) -> String = Harness::impersonation_url;
const _: fn(&Harness, Identity, &Path) -> io::Result<Environment> = Harness::environment;
const _: fn(&Harness, &Job, &str) -> String = Harness::github_token;
const _: fn(&Harness, &Job) -> Environment = Harness::github_job;
const _: fn(&Harness, &str, &[&str]) = Harness::set_service_account;
const _: fn(&Harness, &str, &str, Vec<u8>, &[&str]) = Harness::set_secret;
const _: fn(&Harness, &str, &str, Vec<u8>) = Harness::set_object;
const _: fn(&Harness, &str, &str) -> Option<Vec<u8>> = Harness::object;
const _: fn(&Harness, &str) -> Vec<String> = Harness::objects;
const _: fn(&Harness, &str, &[&str]) = Harness::set_bucket_members;
const _: fn(&Harness, &str) -> Option<String> = Harness::token_owner;
const _: fn(&Harness, &str) -> Option<Vec<String>> = Harness::token_scopes;
const _: fn(&Harness, &str) -> Vec<String> = Harness::refresh_tokens;
const _: fn(&Harness, &str) = Harness::revoke_all;
const _: fn() -> io::Result<Harness> = Harness::start;
const _: fn(&Harness) -> SocketAddr = Harness::address;
const _: fn(&Harness, &str) -> String = Harness::url;
const _: fn(&Harness, fn(&mut Behavior)) = Harness::configure;
const _: fn(&Harness, Endpoint, Duration) = Harness::set_lifetime;
const _: fn(&Harness, Endpoint, Fault, u32) = Harness::fail;
const _: fn(&Harness, Endpoint, Fault) = Harness::fail_always;
const _: fn(&Harness) = Harness::clear_faults;
const _: fn(&Harness) -> Vec<Call> = Harness::calls;
const _: fn(&Harness, Endpoint) -> Vec<Call> = Harness::calls_to;
const _: fn(&Harness) = Harness::clear_calls;
const _: fn(&Harness, &Path) -> io::Result<()> = Harness::log_to;
const _: fn(&Harness) -> Vec<String> = Harness::issued_secrets;
const _: fn(&Harness, Issuer) -> String = Harness::jwks_url;
const _: fn(&Harness, Issuer, Value) -> String = Harness::sign;
const _: fn(&Harness, &str, &[&str], Duration) -> String = Harness::cell_token;
const _: fn(&Harness, &str, &str, Duration) -> String = Harness::kubernetes_token;

const _: fn(&Harness, &str) -> String = Harness::reauthenticate;
const _: fn(&Harness, Endpoint, Duration) = Harness::set_delay;

const _: fn(Endpoint) -> bool = Endpoint::is_grpc;
const _: fn(Issuer) -> &'static str = Issuer::name;

const _: fn() -> Job = Job::main;
const _: fn() -> Job = Job::pull_request;
const _: fn() -> Job = Job::data_main;
const _: fn(&Environment) -> Vec<(&str, Option<&OsStr>)> = |all| all.iter().collect();

/// This enum is exhaustive, so a new variant would break a caller's `match`.
const _: fn(KeyFormat) = |(KeyFormat::Pkcs8 | KeyFormat::Pkcs1)| ();

#[test]
fn the_harnesss_names_keep_their_values() {
    let names = [
        (names::PROJECT, "example-project"),
        (
            names::CLIENT_ID,
            "example-client.apps.googleusercontent.com",
        ),
        (names::DEV_A, "dev-a@example.com"),
        (names::DEV_B, "dev-b@example.com"),
        (names::DEV_C, "dev-c@example.com"),
        (
            names::TERRAFORM,
            "terraform@example-project.iam.gserviceaccount.com",
        ),
        (
            names::TERRAFORM_DATA,
            "terraform@example-data.iam.gserviceaccount.com",
        ),
        (
            names::DELEGATE,
            "delegate@example-project.iam.gserviceaccount.com",
        ),
        (
            names::BEHIND_DELEGATE,
            "deployer@example-project.iam.gserviceaccount.com",
        ),
        (names::CI, "ci@example-project.iam.gserviceaccount.com"),
        (names::VM, "vm@example-project.iam.gserviceaccount.com"),
        (names::DOWNLOADS_BUCKET, "example-downloads"),
        (
            names::WORKLOAD_AUDIENCE,
            "//iam.googleapis.com/projects/1234/locations/global/workloadIdentityPools/pool/providers/any",
        ),
        (
            names::WORKFORCE_AUDIENCE,
            "//iam.googleapis.com/locations/global/workforcePools/staff/providers/any",
        ),
        (names::POD, "system:serviceaccount:gf-rbe:gf-reapi-cell-pr"),
        (names::GITHUB_MAIN, "repo:example/web:ref:refs/heads/main"),
        (
            names::AWS_ROLE,
            "arn:aws:sts::123456789012:assumed-role/builder",
        ),
        (names::WORKFORCE_USER, "workforce-user"),
        (names::CELL_AUDIENCE, "gf-reapi-cell.gf-rbe.svc"),
        (names::WEB_TENANT, "spoke-web"),
        (names::DATA_TENANT, "spoke-data"),
    ];
    for (now, released) in names {
        assert_eq!(now, released);
    }
    assert!(names::IMPERSONATORS.contains(&names::DEV_A));
}
