//! A source of access keys, and how its keys are fetched and cached.

use std::fmt::{self, Display};

use serde::Deserialize;

use super::access_key::AccessKey;
use super::cli::AwsCli;
use super::container::Container;
use super::instance::MetadataServer;
use super::sts::{Caller, Role};
use crate::cache::{self, ExpiringSecret, Failures, Key};
use crate::internal::{lenient, parse};
use crate::tool::Tool;
use crate::{Context, Error, Result, Secret};

/// Where access keys come from. It displays as words for the user.
pub struct Source(pub(super) Kind);

/// The kinds of source.
pub(super) enum Kind {
    /// A key in a variable or a file, and a description of that place.
    Static(AccessKey, String),
    /// A profile's `credential_process`.
    Process(Tool),
    AwsCli(AwsCli),
    /// A role that is assumed with the key of another source.
    Role(Box<Role>, Box<Source>),
    /// A role that is assumed with an OIDC token.
    WebIdentity(Box<Role>, Secret),
    Container(Container),
    Instance(MetadataServer),
}

/// The one field that a `credential_process` prints besides the key.
#[derive(Deserialize)]
struct ProcessOutput {
    #[serde(
        rename = "Version",
        default,
        deserialize_with = "lenient::optional_u64"
    )]
    version: Option<u64>,
}

impl Source {
    /// Whether its keys are those of an IAM role. Other keys may be for an S3-compatible store.
    pub fn is_a_role(&self) -> bool {
        !matches!(
            self.0,
            Kind::Static(..) | Kind::Process(_) | Kind::AwsCli(_)
        )
    }

    /// Adds to a cache key everything that determines which identity this source's access keys
    /// belong to.
    pub(crate) fn identify(&self, cx: &Context, key: Key) -> Result<Key> {
        Ok(match &self.0 {
            Kind::Static(..) | Kind::Process(_) | Kind::AwsCli(_) => {
                self.access_key(cx)?.identify(key)
            }
            Kind::Role(role, source) => source.identify(cx, role.identify(key, false))?,
            Kind::WebIdentity(role, token) => {
                role.identify(key, true).with("token", token.expose())
            }
            Kind::Container(container) => container.identify(key),
            Kind::Instance(server) => server.identify(key),
        })
    }

    /// The current key. One that had to be fetched is cached for all processes.
    pub fn access_key(&self, cx: &Context) -> Result<AccessKey> {
        let accept = |json: Secret| {
            let expires_at = AccessKey::parse(&json, self)?.expires_at;
            ExpiringSecret::new(cx, json, expires_at, self)
        };
        let cached = |failures, fetch: &dyn Fn(&Context) -> Result<Secret>| {
            let key = self.identify(cx, Key::default())?;
            cache::obtain_secret(cx, &key, failures, |cx| accept(fetch(cx)?))
        };
        let json = match &self.0 {
            Kind::Static(key, _) => return Ok(key.clone()),
            Kind::Process(tool) => tool.ask(cx, |output| match output.status.success() {
                true => self
                    .check_version(&output.stdout)
                    .and(accept(output.stdout.clone())),
                false => Err(tool.failed(output)),
            }),
            Kind::AwsCli(aws) => aws.export(cx, accept),
            Kind::Role(role, source) => cached(Failures::Retried, &|cx| {
                role.assume(cx, Caller::Key(&source.access_key(cx)?))
            }),
            Kind::WebIdentity(role, token) => cached(Failures::Retried, &|cx| {
                role.assume(cx, Caller::WebIdentity(token))
            }),
            Kind::Container(container) => cached(Failures::Retried, &|cx| container.fetch(cx)),
            Kind::Instance(server) => cached(Failures::Remembered, &|cx| server.fetch(cx)),
        }?;
        AccessKey::parse(&json.text, self)
    }

    fn check_version(&self, json: &Secret) -> Result<()> {
        match parse::json::<ProcessOutput>(json.expose(), self)?.version {
            None | Some(1) => Ok(()),
            Some(other) => Err(Error::invalid(
                format!("{self} has the `Version` {other}, and only 1 is defined"),
                "correct the `credential_process`",
            )),
        }
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Static(_, origin) => f.write_str(origin),
            Kind::Process(tool) => write!(f, "the output of {}", tool.name()),
            Kind::AwsCli(_) => f.write_str("the output of aws"),
            Kind::Role(role, _) | Kind::WebIdentity(role, _) => role.fmt(f),
            Kind::Container(_) => f.write_str("the container's role"),
            Kind::Instance(_) => f.write_str("the instance's role"),
        }
    }
}
