//! The OAuth client that a person logs in with, and how it identifies itself to the provider.

use url::Url;

use crate::Secret;
use crate::internal::http::Request;

/// A native client. Some providers, such as Google, give such a client a secret, although every
/// user of the client can read it.
#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) id: String,
    pub(crate) secret: Option<Secret>,
    /// Whether the secret goes in an `Authorization: Basic` header, and not in the form.
    pub(crate) uses_basic_auth: bool,
}

impl Client {
    /// A POST of a form that has the `plain` and `secret` fields, and identifies this client.
    pub(crate) fn form(
        &self,
        url: Url,
        plain: &[(&str, &str)],
        secret: &[(&str, &Secret)],
    ) -> Request {
        let with_id = [plain, &[("client_id", self.id.as_str())]].concat();
        match &self.secret {
            None => Request::form(url, &with_id, secret),
            Some(own) if self.uses_basic_auth => {
                // RFC 6749 requires the id and the secret to be form-encoded before they are
                // joined.
                let encode = |text: &str| -> String {
                    form_urlencoded::byte_serialize(text.as_bytes()).collect()
                };
                let password = Secret::new(encode(own.expose()));
                Request::form(url, plain, secret).basic(&encode(&self.id), &password)
            }
            Some(own) => {
                Request::form(url, &with_id, &[secret, &[("client_secret", own)]].concat())
            }
        }
    }
}
