//! Signing the names of remote execution's operations. WaitExecution names an operation and no
//! instance, so the gate hands out names of the form `TENANT/operations/v1.MAC/UPSTREAM_NAME`, from
//! which it can tell the tenant later.

use aws_lc_rs::hmac::{self, HMAC_SHA256, Key};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use hallpass_core::Result;
use hallpass_core::internal::random;

const MARK: &str = "/operations/v1.";

pub(crate) struct OperationNames {
    /// Signs new names.
    signing: Key,
    /// The keys whose signatures are accepted.
    trusted: Vec<Key>,
    /// A random key for when tenants share an upstream and the config has no key. It is kept across
    /// reloads.
    private: Key,
}

impl OperationNames {
    /// The first of `keys` signs. `shared` says whether two tenants may have one upstream.
    pub(crate) fn new(mut keys: Vec<Key>, shared: bool, previous: Option<&Self>) -> Result<Self> {
        let private = match previous {
            Some(previous) => previous.private.clone(),
            None => Key::new(HMAC_SHA256, random::secret()?.expose().as_bytes()),
        };
        // If no upstream is shared, a forged name can reach only the forger's own upstream. A
        // fixed, public key is then enough, and it lets replicas agree without a key file.
        let fallback = if shared {
            private.clone()
        } else {
            Key::new(HMAC_SHA256, MARK.as_bytes())
        };
        let signing = keys.first().cloned().unwrap_or(fallback);
        if keys.is_empty() {
            keys.push(signing.clone());
        }
        Ok(Self {
            signing,
            trusted: keys,
            private,
        })
    }

    /// The name that a caller of `tenant` gets for the upstream's operation `name`.
    pub(super) fn bind(&self, tenant: &str, name: &str) -> String {
        let mac = hmac::sign(&self.signing, format!("{tenant}/{name}").as_bytes());
        format!("{tenant}{MARK}{}/{name}", BASE64.encode(mac))
    }

    /// The reverse of [`Self::bind`]: the tenant and the upstream's name, if the signature is
    /// valid.
    pub(super) fn open<'a>(&self, bound: &'a str) -> Option<(&'a str, &'a str)> {
        let (tenant, rest) = bound
            .split_once(MARK)
            .filter(|(tenant, _)| !tenant.contains('/'))?;
        let (mac, name) = rest.split_once('/')?;
        let (mac, signed) = (BASE64.decode(mac).ok()?, format!("{tenant}/{name}"));
        let ours = |key| hmac::verify(key, signed.as_bytes(), &mac).is_ok();
        self.trusted.iter().any(ours).then_some((tenant, name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_key_files_replicas_agree_only_while_no_upstream_is_shared() {
        let start = |shared, previous| OperationNames::new(Vec::new(), shared, previous).unwrap();
        let name = start(false, None).bind("spoke-web", "a/b");
        assert_eq!(start(false, None).open(&name), Some(("spoke-web", "a/b")));
        assert_eq!(start(true, None).open(&name), None);

        let first = start(true, None);
        let name = first.bind("spoke-web", "a/b");
        assert_eq!(start(true, None).open(&name), None);
        assert_eq!(
            start(true, Some(&first)).open(&name),
            Some(("spoke-web", "a/b"))
        );
    }
}
