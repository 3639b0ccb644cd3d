//! An EC2 instance's metadata server.

use std::time::Duration;

use http::Method;
use url::Url;

use crate::internal::http::{Reply, Request, probe, send};
use crate::{Context, Error, Result, Secret, vars};

const ROOT_V4: &str = "http://169.254.169.254";
const ROOT_V6: &str = "http://[fd00:ec2::254]";
const NEXT_STEP: &str = "check that this AWS machine has a role, and whether it requires IMDSv2";
/// Files of the firmware's, and how they start on EC2.
const HARDWARE: [(&str, &str); 3] = [
    ("/sys/class/dmi/id/sys_vendor", "amazon ec2"),
    ("/sys/class/dmi/id/board_asset_tag", "i-"),
    ("/sys/hypervisor/uuid", "ec2"),
];

/// A conversation with the server: IMDSv2 with a session, and IMDSv1 without.
pub(crate) struct Instance {
    session: Option<Secret>,
}

impl Instance {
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

    /// The key of the role that `roles_url` lists, as JSON.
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

/// The server's address, if something says that there is one. A laptop never waits for it.
pub(super) fn expected(cx: &Context) -> Result<Option<Url>> {
    address(cx, || {
        HARDWARE.iter().any(|(path, start)| {
            std::fs::read_to_string(path).is_ok_and(|text| text.to_lowercase().starts_with(start))
        })
    })
}

fn address(cx: &Context, is_ec2: impl Fn() -> bool) -> Result<Option<Url>> {
    let is = |name, wanted: &str| cx.var(name).is_some_and(|v| v.eq_ignore_ascii_case(wanted));
    if is(vars::AWS_METADATA_DISABLED, "true") {
        return Ok(None);
    }
    if let Some(named) = cx.url(vars::AWS_METADATA_URL)? {
        return Ok(Some(named));
    }
    let root = match is(vars::AWS_METADATA_MODE, "ipv6") {
        true => ROOT_V6,
        false => ROOT_V4,
    };
    Ok(Url::parse(root).ok().filter(|_| is_ec2()))
}

/// The key of the instance's role, as JSON. A server that is silent or lists no role has none.
pub(super) fn fetch(cx: &Context, root: &Url) -> Result<Secret> {
    let limit = cx.seconds(vars::AWS_METADATA_TIMEOUT, Duration::from_secs(1))?;
    let ask = |request: Request| {
        request.check_encrypted(cx)?;
        Ok(probe(cx, &request, limit).filter(|reply| reply.status() == 200))
    };
    // Inside a container the session's reply may never arrive, while IMDSv1 still answers.
    let opened: Result<_> = ask(session_request(below(root, "latest/api/token")).metadata());
    let instance = Instance {
        session: opened?.as_ref().map(session).transpose()?,
    };
    let get = |url: &Url| instance.within_session(Request::get(url.clone()).metadata());
    let roles_url = below(root, "latest/meta-data/iam/security-credentials/");
    let Some(roles) = ask(get(&roles_url))? else {
        let cause = format!(
            "found no AWS credentials, and no role at {}",
            root.origin().ascii_serialization()
        );
        let next_step = format!("set {}, or give the instance a role", vars::AWS_PROFILE[0]);
        return Err(Error::absent(cause, next_step));
    };
    let reply = send(cx, &get(&below(&roles_url, roles.text()?.trim())))?;
    reply.success(NEXT_STEP)?.text().map(Secret::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing is sent here.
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
            let found = address(&Context::from_vars([variable]), || is_ec2).unwrap();
            assert_eq!(
                found,
                root.map(|root| root.parse().unwrap()),
                "{variable:?}"
            );
        }
    }
}
