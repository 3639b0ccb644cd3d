//! Gets a temporary access key for an EC2 instance's IAM role from the instance metadata service
//! (IMDS).

use std::time::Duration;

use http::Method;
use url::Url;

use super::config::Profile;
use crate::cache::Key;
use crate::context::http_url;
use crate::internal::http::{Reply, Request, probe, send};
use crate::{Context, Error, Result, Secret, vars};

const ROOT_V4: &str = "http://169.254.169.254";
const ROOT_V6: &str = "http://[fd00:ec2::254]";
const NEXT_STEP: &str = "check that this AWS machine has a role, and whether it requires IMDSv2";
/// Files in which Linux describes the hardware, and how their contents start on EC2.
const HARDWARE: [(&str, &str); 3] = [
    ("/sys/class/dmi/id/sys_vendor", "amazon ec2"),
    ("/sys/class/dmi/id/board_asset_tag", "i-"),
    ("/sys/hypervisor/uuid", "ec2"),
];

/// A series of requests to the server. With a session token it is IMDSv2, and without one IMDSv1.
pub(crate) struct MetadataSession {
    session: Option<Secret>,
}

impl MetadataSession {
    /// Asks `session_url` for a session token, if there is such a URL.
    pub(crate) fn open(cx: &Context, session_url: Option<&Url>) -> Result<Self> {
        let session = session_url.map(|url| {
            let reply = send(cx, &session_request(url.clone()))?;
            session(&reply.success(NEXT_STEP)?)
        });
        Ok(Self {
            session: session.transpose()?,
        })
    }

    pub(crate) fn get(&self, cx: &Context, url: &Url) -> Result<String> {
        let reply = send(cx, &self.within_session(Request::get(url.clone())))?;
        Ok(reply.success(NEXT_STEP)?.text()?.trim().to_owned())
    }

    /// The access key of the role that `roles_url` lists, as JSON.
    pub(crate) fn role(&self, cx: &Context, roles_url: &Url) -> Result<Secret> {
        let url = below(roles_url, &self.get(cx, roles_url)?);
        self.get(cx, &url).map(Secret::new)
    }

    fn within_session(&self, request: Request) -> Request {
        match &self.session {
            Some(session) => request.secret_header("x-aws-ec2-metadata-token", session),
            None => request,
        }
    }
}

fn session_request(url: Url) -> Request {
    Request::new(Method::PUT, url).header("x-aws-ec2-metadata-token-ttl-seconds", "300")
}

fn session(reply: &Reply) -> Result<Secret> {
    Ok(Secret::new(reply.text()?.trim()))
}

fn below(url: &Url, path: &str) -> Url {
    let mut below = url.clone();
    below.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
    below
}

/// A metadata server that is expected to exist, though it hasn't been asked yet.
pub(super) struct MetadataServer {
    root: Url,
    allows_v1: bool,
}

impl MetadataServer {
    /// The server, if a setting names one or this machine is an EC2 instance. On any other machine
    /// it is `None`, so that no time is spent waiting for a server that isn't there.
    pub(super) fn expected(cx: &Context, profile: Profile) -> Result<Option<Self>> {
        let is_ec2 = || {
            HARDWARE.iter().any(|(path, start)| {
                std::fs::read_to_string(path)
                    .is_ok_and(|text| text.to_lowercase().starts_with(start))
            })
        };
        let allows_v1 = !profile.is_on(
            cx,
            vars::AWS_METADATA_V1_DISABLED,
            "ec2_metadata_v1_disabled",
        );
        Ok(address(cx, profile, is_ec2)?.map(|root| Self { root, allows_v1 }))
    }

    pub(super) fn identify(&self, key: Key) -> Key {
        key.with("instance", self.root.as_str()).with_machine()
    }

    /// The access key of the instance's role, as JSON. If the server doesn't answer or lists no
    /// role, the error says that there are no credentials.
    pub(super) fn fetch(&self, cx: &Context) -> Result<Secret> {
        let limit = cx.seconds(vars::AWS_METADATA_TIMEOUT, Duration::from_secs(1))?;
        let ask = |request: Request| -> Result<_> {
            request.check_encrypted(cx)?;
            Ok(probe(cx, &request, limit).filter(|reply| reply.status() == 200))
        };
        // Inside a container, the IMDSv2 reply may be dropped because it exceeds the instance's hop
        // limit. IMDSv1 still works there, so a missing reply isn't an error yet.
        let opened = ask(session_request(below(&self.root, "latest/api/token")).metadata())?;
        let imds = MetadataSession {
            session: opened.as_ref().map(session).transpose()?,
        };
        if imds.session.is_none() && !self.allows_v1 {
            let cause = "the EC2 metadata server gave no IMDSv2 session, and IMDSv1 is disabled";
            return Err(Error::invalid(
                cause,
                "raise the instance's metadata hop limit",
            ));
        }
        let get = |url: &Url| imds.within_session(Request::get(url.clone()).metadata());
        let roles_url = below(&self.root, "latest/meta-data/iam/security-credentials/");
        let Some(roles) = ask(get(&roles_url))? else {
            let server = self.root.origin().ascii_serialization();
            let cause = format!("found no AWS credentials, and no role at {server}");
            let next_step = format!("set {}, or give the instance a role", vars::AWS_PROFILE[0]);
            return Err(Error::absent(cause, next_step));
        };
        let reply = send(cx, &get(&below(&roles_url, roles.text()?.trim())))?;
        reply.success(NEXT_STEP)?.text().map(Secret::new)
    }
}

fn address(cx: &Context, profile: Profile, is_ec2: impl Fn() -> bool) -> Result<Option<Url>> {
    let is = |value: Option<String>, wanted| value.is_some_and(|v| v.eq_ignore_ascii_case(wanted));
    if is(cx.var(vars::AWS_METADATA_DISABLED), "true") {
        return Ok(None);
    }
    if let Some(named) = cx.url(vars::AWS_METADATA_URL)? {
        return Ok(Some(named));
    }
    if let Some(named) = profile.get("ec2_metadata_service_endpoint") {
        return http_url(named, "`ec2_metadata_service_endpoint`").map(Some);
    }
    let mode = profile.var_or(
        cx,
        vars::AWS_METADATA_MODE,
        "ec2_metadata_service_endpoint_mode",
    );
    let root = if is(mode, "ipv6") { ROOT_V6 } else { ROOT_V4 };
    Ok(Url::parse(root).ok().filter(|_| is_ec2()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This only computes addresses, and sends nothing.
    #[test]
    fn a_server_is_expected_only_on_ec2_or_where_a_variable_names_one() {
        for (variable, is_ec2, root) in [
            (("", ""), false, None),
            (("", ""), true, Some(ROOT_V4)),
            ((vars::AWS_METADATA_MODE, "IPv6"), true, Some(ROOT_V6)),
            ((vars::AWS_METADATA_DISABLED, "TRUE"), true, None),
            (
                (vars::AWS_METADATA_URL, "http://[::1]:9"),
                false,
                Some("http://[::1]:9"),
            ),
        ] {
            let profiles = crate::aws::Profiles::default();
            let found = address(
                &Context::from_vars([variable]),
                profiles.profile(None),
                || is_ec2,
            )
            .unwrap();
            assert_eq!(
                found,
                root.map(|root| root.parse().unwrap()),
                "{variable:?}"
            );
        }
    }
}
