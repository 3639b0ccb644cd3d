//! A tenant's `upstream_headers`, `bes_headers` and `forward_headers`.

use std::collections::BTreeMap;

use http::HeaderName;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::values::texts;
use crate::base::clip;
use crate::policy::admission::Pattern;
use crate::policy::header;

/// Headers that HTTP/2 forbids or sets itself.
const TRANSPORT: [&str; 7] = [
    "connection",
    "content-length",
    "host",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

/// Where to read a header's value. The value can't be in the config itself, since it is usually a
/// secret.
#[derive(Clone, Debug)]
pub(crate) enum Source {
    File(String),
    Env(String),
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(reader)?;
        let only = value.as_object().filter(|table| table.len() == 1);
        let text = |key| Some(only?.get(key)?.as_str()?.trim()).filter(|text| !text.is_empty());
        match (text("file"), text("env")) {
            (Some(file), _) => Ok(Self::File(file.to_owned())),
            (_, Some(name)) => Ok(Self::Env(name.to_owned())),
            _ => Err(D::Error::custom(
                "expected { file = \"PATH\" } or { env = \"NAME\" }",
            )),
        }
    }
}

/// Headers that the gate adds to each call.
#[derive(Clone, Debug, Default)]
pub(crate) struct Headers(pub(crate) Vec<(HeaderName, Source)>);

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        let mut all: Vec<(HeaderName, Source)> = Vec::new();
        for (name, source) in BTreeMap::<String, Source>::deserialize(reader)? {
            // The error doesn't quote the key, which may mistakenly include a secret value.
            let name = HeaderName::try_from(name.trim())
                .map_err(|_| D::Error::custom("a key is not a header's name"))?;
            let text = name.as_str();
            if header::is_identity(text)
                || TRANSPORT.contains(&text)
                || (header::is_protocol(text) && text != "user-agent")
            {
                let cause = format!("`{name}` belongs to the gate or to the protocol");
                return Err(D::Error::custom(cause));
            }
            if all.iter().any(|(known, _)| *known == name) {
                return Err(D::Error::custom(format!("`{name}` is listed twice")));
            }
            all.push((name, source));
        }
        Ok(Self(all))
    }
}

/// Reads `forward_headers`: patterns for the caller's headers that the backend may see.
pub(super) fn forwarded<'de, D: Deserializer<'de>>(
    reader: D,
) -> Result<Option<Vec<Pattern>>, D::Error> {
    let pattern = |text: String| {
        let name = text.to_ascii_lowercase();
        if HeaderName::try_from(&name).is_err() {
            Err(D::Error::custom(
                "expected headers' names, or patterns such as \"x-trace-*\"",
            ))
        } else if header::never_passes(&name) {
            Err(D::Error::custom(format!(
                "a caller's `{}` never passes",
                clip(&name)
            )))
        } else {
            Ok(Pattern::new(&name))
        }
    };
    let patterns = texts(reader)?.into_iter().map(pattern);
    patterns.collect::<Result<_, _>>().map(Some)
}
