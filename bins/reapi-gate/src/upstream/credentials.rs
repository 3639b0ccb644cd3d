//! The headers that authenticate the gate to a backend. Their values never appear in output.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use hallpass_core::internal::text;
use hallpass_core::{Context, Error, Result};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode;

use crate::config::{Headers, Source};

/// gRPC servers refuse more metadata than about this.
const MAX_BYTES: usize = 16 << 10;
/// Responses aren't searched for a shorter value than this, since it would match by chance.
const MIN_SECRET_BYTES: usize = 6;

#[derive(Clone, Default)]
pub(crate) struct Credentials(Vec<(HeaderName, HeaderValue)>);

impl Credentials {
    pub(crate) fn read(cx: &Context, folder: &Path, headers: Option<&Headers>) -> Result<Self> {
        let read = |(name, source): &(HeaderName, Source)| {
            let value = read_value(cx, folder, source);
            let value = value.map_err(|error| error.during(format_args!("header `{name}`")))?;
            Ok((name.clone(), value))
        };
        let all = headers.iter().flat_map(|headers| &headers.0).map(read);
        all.collect::<Result<_>>().map(Self)
    }

    /// Sets the credentials in `metadata`, replacing any headers of the same names from the caller.
    pub(crate) fn add_to(&self, metadata: &mut HeaderMap) {
        for (name, value) in &self.0 {
            metadata.insert(name, value.clone());
        }
    }

    /// Removes from a backend's headers or trailers every value that quotes a credential.
    pub(crate) fn scrub(&self, metadata: &mut HeaderMap) {
        if self.0.is_empty() {
            return;
        }
        let quoting: Vec<_> = (metadata.iter())
            .filter(|(name, value)| *name != "content-type" && self.is_quoted_by(name, value))
            .map(|(name, _)| name.clone())
            .collect();
        for name in quoting {
            if name == "grpc-message" {
                let notice =
                    "the backend's message is withheld, since it quotes the gate's credentials";
                metadata.insert(name, HeaderValue::from_static(notice));
                // This header repeats the message, so remove it too.
                metadata.remove("grpc-status-details-bin");
            } else {
                metadata.remove(name);
            }
        }
    }

    fn is_quoted_by(&self, name: &HeaderName, text: &HeaderValue) -> bool {
        let decoded = match name.as_str().ends_with("-bin") {
            true => binary(text).into(),
            false => std::borrow::Cow::from(percent_decode(text.as_bytes())),
        };
        // Search for the last word of each value, since a server may quote it without a scheme such
        // as `Bearer`.
        let secrets = (self.0.iter())
            .filter_map(|(_, value)| value.as_bytes().rsplit(|&byte| byte == b' ').next());
        secrets
            .filter(|secret| secret.len() >= MIN_SECRET_BYTES)
            .any(|secret| {
                let holds = |text: &[u8]| text.windows(secret.len()).any(|part| part == secret);
                holds(text.as_bytes()) || holds(&decoded)
            })
    }
}

/// Decodes a `-bin` header. gRPC allows base64 with or without padding, and several values
/// separated by commas.
fn binary(value: &HeaderValue) -> Vec<u8> {
    let parts = value.to_str().unwrap_or_default().split(',');
    parts
        .filter_map(|part| BASE64.decode(part.trim().trim_end_matches('=')).ok())
        .flatten()
        .collect()
}

fn read_value(cx: &Context, folder: &Path, source: &Source) -> Result<HeaderValue> {
    let (text, origin) = match source {
        Source::File(file) => {
            let path = folder.join(file);
            (text::read(&path)?, path.display().to_string())
        }
        Source::Env(name) => {
            let unset =
                || Error::invalid(format!("{name} is not set"), "set it to the header's value");
            (cx.var(name).ok_or_else(unset)?, name.clone())
        }
    };
    let text = text.trim();
    let usable = |text: &&str| {
        (1..=MAX_BYTES).contains(&text.len()) && text.bytes().all(|b| (b' '..=b'~').contains(&b))
    };
    let value = Some(text).filter(usable);
    let mut value = value
        .and_then(|text| HeaderValue::from_str(text).ok())
        .ok_or_else(|| {
            Error::invalid(
                format!("{origin} is empty, or is not one line of printable ASCII of up to 16 KiB"),
                "put only the header's value in it",
            )
        })?;
    // This also keeps the value out of the HPACK compression table, where a caller's own headers
    // could be used to guess it.
    value.set_sensitive(true);
    Ok(value)
}
