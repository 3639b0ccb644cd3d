//! AWS: the chain in which its tools look for an access key, and signatures with that key.

mod access_key;
mod container;
mod instance;
mod profile;
mod sts;

use std::fmt::{self, Display};

pub use access_key::{AccessKey, Signed};
pub use container::Container;
pub(crate) use instance::Instance;
pub use profile::Profiles;
pub use sts::Role;
use url::Url;

use crate::cache::{self, ExpiringSecret, Failures, Key};
use crate::tool::Tool;
use crate::{Context, Error, Result, Secret, vars};

/// Where an access key comes from. Finding one uses no network, and runs no program.
pub enum Source {
    /// The key, and where it is written.
    Given(AccessKey, String),
    Program(Tool),
    Role(Box<Role>),
    Container(Container),
    /// The role of the instance whose metadata server is here.
    Instance(Url),
}

impl Source {
    /// The first that is set up. A `profile` is used alone, whatever the variables say.
    pub fn find(cx: &Context, profile: Option<&str>) -> Result<Self> {
        if let Some(name) = profile {
            return Profiles::load(cx)?.required(cx, name);
        }
        if let Some(source) = Self::from_vars(cx) {
            return Ok(source);
        }
        if cx.var(vars::AWS_ACCESS_KEY_ID).is_some() {
            let (id, secret) = (vars::AWS_ACCESS_KEY_ID, vars::AWS_SECRET_ACCESS_KEY);
            let cause = format!("{id} is set, and {secret} isn't");
            return Err(Error::invalid(cause, "set both or neither"));
        }
        let profiles = Profiles::load(cx)?;
        if let Some(source) = profiles.current(cx)? {
            return Ok(source);
        }
        if let Some(role) = Role::from_vars(cx, profiles.region(cx, None))? {
            return Ok(Self::Role(Box::new(role)));
        }
        if let Some(container) = Container::from_vars(cx)? {
            return Ok(Self::Container(container));
        }
        instance::expected(cx)?.map(Self::Instance).ok_or_else(|| {
            let next_step = format!(
                "set {} or {}",
                vars::AWS_PROFILE[0],
                vars::AWS_ACCESS_KEY_ID
            );
            Error::absent("found no AWS credentials", next_step)
        })
    }

    /// The links that come before the instance for Google's federation, whose own libraries read
    /// neither a profile nor a web identity.
    pub(crate) fn of_workload(cx: &Context) -> Result<Option<Self>> {
        match Self::from_vars(cx) {
            Some(source) => Ok(Some(source)),
            None => Ok(Container::from_vars(cx)?.map(Self::Container)),
        }
    }

    fn from_vars(cx: &Context) -> Option<Self> {
        let origin = vars::AWS_ACCESS_KEY_ID.to_owned();
        Some(Self::Given(AccessKey::from_vars(cx)?, origin))
    }

    /// Whether its keys can only be AWS's own, and no other store's.
    pub fn is_a_role(&self) -> bool {
        !matches!(self, Self::Given(..) | Self::Program(_))
    }

    /// Adds whose key this is.
    pub(crate) fn identify(&self, cx: &Context, key: Key) -> Result<Key> {
        Ok(match self {
            Self::Given(given, _) => given.identify(key),
            Self::Program(_) => self.access_key(cx)?.identify(key),
            Self::Role(role) => role.identify(cx, key)?,
            Self::Container(container) => container.identify(key),
            Self::Instance(root) => key.with("instance", root.as_str()).with_machine(),
        })
    }

    /// The key, which is cached unless it is written somewhere already.
    pub fn access_key(&self, cx: &Context) -> Result<AccessKey> {
        let recall = |failures, fetch: &dyn Fn(&Context) -> Result<Secret>| {
            let key = self.identify(cx, Key::default())?;
            cache::obtain_secret(cx, &key, failures, |cx| self.hold(cx, fetch(cx)?))
        };
        let held = match self {
            Self::Given(given, _) => return Ok(given.clone()),
            Self::Program(tool) => tool.ask(cx, |output| match output.status.success() {
                true => self.hold(cx, output.stdout.clone()),
                false => Err(tool.failed(output)),
            }),
            Self::Role(role) => recall(Failures::Retried, &|cx| role.assume(cx)),
            Self::Container(container) => recall(Failures::Retried, &|cx| container.fetch(cx)),
            Self::Instance(root) => recall(Failures::Remembered, &|cx| instance::fetch(cx, root)),
        }?;
        AccessKey::parse(&held.text, self)
    }

    fn hold(&self, cx: &Context, json: Secret) -> Result<ExpiringSecret> {
        let expires_at = AccessKey::parse(&json, self)?.expires_at;
        ExpiringSecret::new(cx, json, expires_at, self)
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Given(_, origin) => f.write_str(origin),
            Self::Program(tool) => write!(f, "the output of {}", tool.name()),
            Self::Role(role) => role.fmt(f),
            Self::Container(_) => f.write_str("the container's role"),
            Self::Instance(_) => f.write_str("the instance's role"),
        }
    }
}

/// The region that the variables name.
pub fn region(cx: &Context) -> Option<String> {
    vars::AWS_REGION.iter().find_map(|name| cx.var(name))
}

/// Refuses a region that couldn't be part of a host's name or of a signature.
pub fn check_region(region: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    match !region.is_empty() && region.bytes().all(is_plain) {
        true => Ok(()),
        false => Err(Error::invalid(
            "the AWS region is not a region's name",
            "give one such as us-east-2",
        )),
    }
}
