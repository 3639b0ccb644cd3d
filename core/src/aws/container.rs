//! Gets a temporary AWS access key from the local credentials agent of an ECS task, a CodeBuild job
//! or an EKS pod. The key is for the IAM role that the container runs as.

use std::net::{Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

use crate::cache::Key;
use crate::internal::http::{Request, is_loopback, send};
use crate::internal::text;
use crate::{Context, Error, Result, Secret, vars};

const ECS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 2);
const EKS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 23);
const EKS_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23);

/// The credentials endpoint of a container's agent, and the `Authorization` that it requires.
pub(super) struct Container {
    url: Url,
    authorization: Option<Secret>,
}

impl Container {
    pub(super) fn from_vars(cx: &Context) -> Result<Option<Self>> {
        let Some(url) = address(cx)? else {
            return Ok(None);
        };
        let authorization = match cx.credential_path(vars::AWS_CONTAINER_TOKEN_FILE)? {
            Some(path) => Some(text::read(&path)?.trim().to_owned()),
            None => cx.var(vars::AWS_CONTAINER_TOKEN),
        };
        Ok(Some(Self {
            url,
            authorization: authorization.map(Secret::new),
        }))
    }

    pub(super) fn identify(&self, key: Key) -> Key {
        let authorization = self.authorization.as_ref().map_or("", Secret::expose);
        key.with("container", self.url.as_str())
            .with("authorization", authorization)
            .with_machine()
    }

    /// Asks the agent for the access key, and returns the JSON reply.
    pub(super) fn fetch(&self, cx: &Context) -> Result<Secret> {
        let mut request = Request::get(self.url.clone());
        if self.url.scheme() == "http" {
            request = request.metadata();
        }
        if let Some(value) = &self.authorization {
            request = request.secret_header("authorization", value);
        }
        let reply = send(cx, &request)?.success("check that the task or the pod has a role")?;
        reply.text().map(Secret::new)
    }
}

/// The agent's URL. Plain HTTP is allowed only to loopback and to the fixed addresses of AWS's
/// agents.
fn address(cx: &Context) -> Result<Option<Url>> {
    if let Some(path) = cx.var(vars::AWS_CONTAINER_PATH) {
        let url = Url::parse(&format!("http://{ECS}{path}")).ok();
        let url = url.filter(|_| path.starts_with('/')).ok_or_else(|| {
            let cause = format!("{} is not a path", vars::AWS_CONTAINER_PATH);
            Error::invalid(cause, "start it with /")
        });
        return url.map(Some);
    }
    let is_agent = |url: &Url| match url.host() {
        Some(Host::Ipv4(ECS | EKS) | Host::Ipv6(EKS_V6)) => true,
        _ => is_loopback(url),
    };
    match cx.url(vars::AWS_CONTAINER_URL)? {
        Some(url) if url.scheme() == "http" && !is_agent(&url) => Err(Error::invalid(
            format!(
                "{} is plain HTTP to a host that is no container agent's",
                vars::AWS_CONTAINER_URL
            ),
            "use https or loopback",
        )),
        url => Ok(url),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This only computes addresses, and sends nothing.
    #[test]
    fn plain_http_is_for_the_agents_addresses_alone() {
        let (path, full) = (vars::AWS_CONTAINER_PATH, vars::AWS_CONTAINER_URL);
        for (name, value, host) in [
            (path, "/v2/credentials/1", Some("169.254.170.2")),
            (path, "@files.example/", None),
            (full, "http://169.254.170.23/v1", Some("169.254.170.23")),
            (full, "http://[fd00:ec2::23]/v1", Some("[fd00:ec2::23]")),
            (full, "https://files.example/", Some("files.example")),
            (full, "http://files.example/", None),
        ] {
            let url = address(&Context::from_vars([(name, value)])).ok().flatten();
            assert_eq!(url.as_ref().and_then(Url::host_str), host, "{value}");
        }
    }
}
