//! Reads a secret from Secret Manager.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::cloud_api::send_as;
use super::identity::Identity;
use super::scopes::Scopes;
use super::{advice, endpoints, oauth};
use crate::internal::http::{Request, unusable};
use crate::internal::lenient;
use crate::{Context, Error, Result, Secret};

#[derive(Deserialize)]
struct Version {
    payload: Payload,
}

#[derive(Deserialize)]
struct Payload {
    data: Secret,
    #[serde(
        default,
        rename = "dataCrc32c",
        deserialize_with = "lenient::optional_u64"
    )]
    checksum: Option<u64>,
}

pub(super) fn access(
    cx: &Context,
    identity: &Identity,
    scopes: &Scopes,
    project: &str,
    name: &str,
) -> Result<Secret> {
    for part in [project, name] {
        let allowed = |b: u8| b.is_ascii_alphanumeric() || b"-_.:".contains(&b);
        if !part.bytes().all(allowed) || part.trim_matches('.').is_empty() {
            let cause = format!("`{part}` is not a project's or a secret's id");
            return Err(Error::invalid(
                cause,
                "give the id alone, without `projects/` or `secrets/`",
            ));
        }
    }
    let secret = format!("projects/{project}/secrets/{name}");
    let url = endpoints::secret_manager(cx, &format!("{secret}/versions/latest:access"))?;
    let reply = send_as(cx, identity, scopes, &Request::get(url))?.or_refusal(|refusal| {
        let who = identity
            .provider
            .email()
            .unwrap_or_else(|| "your account".to_owned());
        let next_step = format!(
            "check that it exists and that {who} has roles/secretmanager.secretAccessor on it"
        );
        oauth::refused(
            &format!("access to {secret}"),
            &refusal,
            advice::for_any_api(&refusal).unwrap_or(&next_step),
        )
    })?;
    reply.json::<Version>()?.payload.decode(&secret)
}

impl Payload {
    fn decode(&self, secret: &str) -> Result<Secret> {
        let damaged = |how| unusable(format!("{secret} arrived damaged: {how}"));
        let bytes = BASE64_STANDARD
            .decode(self.data.expose())
            .map_err(|_| damaged("it isn't base64"))?;
        if self
            .checksum
            .is_some_and(|sum| sum != u64::from(crc32c::crc32c(&bytes)))
        {
            return Err(damaged("its CRC-32C doesn't match"));
        }
        String::from_utf8(bytes)
            .map(Secret::new)
            .map_err(|_| Error::invalid(format!("{secret} is not UTF-8 text"), "store it as text"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_verified_when_present() {
        // 0xE3069283 is the published CRC-32C check value for "123456789".
        let decode = |checksum| {
            Payload {
                data: Secret::new("MTIzNDU2Nzg5"),
                checksum,
            }
            .decode("s")
        };
        assert_eq!(decode(Some(0xE306_9283)).unwrap().expose(), "123456789");
        assert_eq!(decode(None).unwrap().expose(), "123456789");
        assert_eq!(
            decode(Some(1)).unwrap_err().reason(),
            "s arrived damaged: its CRC-32C doesn't match"
        );
    }
}
