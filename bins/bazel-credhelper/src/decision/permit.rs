//! The one function that decides whether a credential may go to a URI.

use hallpass_core::internal::http::may_carry_credentials;
use hallpass_core::{Context, Error, Result};

use super::cell_hosts;
use super::owner::{GithubServer, Owner};
use crate::hosts::aws::Store;
use crate::hosts::{AZURE_DOMAIN, GOOGLE_DOMAINS, github, is_within, registry};
use crate::routes::{Pattern, Route, Routes, Source};
use crate::target::Target;

/// A URI that Bazel asked about, with the route that it matched.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) cx: &'a Context,
    pub(crate) routes: &'a Routes,
    pub(crate) route: &'a Route,
    pub(crate) target: &'a Target,
}

/// Proof that a credential may go to the request's URI.
pub(crate) struct Permit(());

/// A reason to send no credential of any kind to a URI.
pub(crate) enum NoCredentialReason {
    /// The URI has a signature or a token in its query. A server may refuse a second credential.
    Signed,
    /// Anyone on the network could read the credential.
    PlainHttp,
}

impl<'a> Request<'a> {
    /// Decides whether a credential that belongs to `owner` may go to this URI.
    ///
    /// When the URI is another service's, the error is `NotAuthenticated`, as if there were no
    /// such credential, so that the caller can go on to the next one.
    pub(crate) fn permit(&self, owner: &Owner) -> Result<Permit> {
        let host = self.target.host();
        // If the user wrote a route for this host, the host is trusted even though we don't
        // recognize it. But a credential that is known to belong to another service is still
        // refused.
        let is_chosen = !self.route.is_fallback();
        let is_own = match owner {
            Owner::Cell => {
                if matches!(self.route.pattern, Pattern::CellService) {
                    cell_hosts::check(self.cx, self.routes, self.target)?;
                }
                matches!(self.route.source, Source::Cell(_))
            }
            Owner::Google => is_chosen || GOOGLE_DOMAINS.iter().any(|own| is_within(host, own)),
            Owner::Azure => is_chosen || is_within(host, AZURE_DOMAIN),
            Owner::S3Key { is_from_aws } => match Store::at(host) {
                Store::Regional(_) | Store::Global => true,
                Store::R2 => !is_from_aws,
                Store::Elsewhere => is_chosen,
                Store::OtherAws => false,
            },
            Owner::Github(issuer) => self.github_server().is_some_and(|server| match issuer {
                GithubServer::Named(name) => name == server,
                GithubServer::Hosted => github::is_hosted(server),
                GithubServer::Enterprise => is_chosen && !github::is_hosted(server),
            }),
            Owner::Machine(name) => name.eq_ignore_ascii_case(host),
            Owner::Registry(name) => *name == registry::canonical(self.target.authority()),
            Owner::Route => is_chosen,
        };
        if !is_own {
            let cause = format!("the credential that was found is not for {host}");
            return Err(Error::absent(cause, "give the host a route of its own"));
        }
        match self.obstacle() {
            Some(obstacle) => Err(self.error_for(&obstacle)),
            None => Ok(Permit(())),
        }
    }

    /// The reason, if any, why this URI may get no credential at all. Callers check it first, so
    /// that they don't look for a credential that can't be sent.
    pub(crate) fn obstacle(&self) -> Option<NoCredentialReason> {
        // The query parameters with which each service signs a URL that it redirects to or shares.
        let names: &[&str] = match self.route.source {
            Source::S3(_) => &["X-Amz-Signature", "Signature"],
            Source::Azure => &["sig"],
            Source::Google { .. } => &[
                "X-Goog-Signature",
                "X-Amz-Signature",
                "GoogleAccessId",
                "Signature",
                "access_token",
            ],
            Source::Github => &["token", "jwt", "sig", "X-Amz-Signature"],
            _ => &[],
        };
        let is_signed = self.target.url().query_pairs().any(|(name, value)| {
            !value.is_empty() && names.iter().any(|known| known.eq_ignore_ascii_case(&name))
        });
        if is_signed {
            return Some(NoCredentialReason::Signed);
        }
        (!may_carry_credentials(self.cx, self.target.url()))
            .then_some(NoCredentialReason::PlainHttp)
    }

    /// The error that tells the user about `obstacle`.
    pub(crate) fn error_for(&self, obstacle: &NoCredentialReason) -> Error {
        match obstacle {
            NoCredentialReason::Signed => {
                Error::invalid("the URL carries its own signature", "it needs no other")
            }
            NoCredentialReason::PlainHttp => {
                let origin = self.target.origin();
                let cause = format!("refusing to send a token over plain HTTP to {origin}");
                Error::invalid(cause, "use https")
            }
        }
    }

    /// The GitHub server that the URI belongs to, if its route leads to one.
    pub(crate) fn github_server(&self) -> Option<&'a str> {
        let host = self.target.host();
        match self.route.source {
            Source::Github => Some(github::server_at(self.target.url())),
            Source::Oci { .. } if host == github::REGISTRY => Some(github::PUBLIC),
            _ => None,
        }
    }
}
