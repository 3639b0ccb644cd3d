//! Serde deserializers for single values of `gate.toml`.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use hallpass_core::internal::lenient;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use url::Url;

use crate::policy::{Mode, Tenant};

/// A whole number from `MIN` to `MAX`.
pub(super) fn within<'de, const MIN: u32, const MAX: u32, D: Deserializer<'de>>(
    reader: D,
) -> Result<u32, D::Error> {
    let number = u32::try_from(lenient::u64(reader)?).ok();
    number
        .filter(|number| (MIN..=MAX).contains(number))
        .ok_or_else(|| D::Error::custom(format!("expected a number from {MIN} to {MAX}")))
}

/// Like [`within`], for a number whose default depends on other keys.
pub(super) fn some_within<'de, const MIN: u32, const MAX: u32, D: Deserializer<'de>>(
    reader: D,
) -> Result<Option<u32>, D::Error> {
    within::<MIN, MAX, D>(reader).map(Some)
}

/// A string for an optional key. If the key is present, it must not be empty.
pub(super) fn some_text<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<String>, D::Error> {
    lenient::text(reader).map(Some)
}

/// A string for an optional key, where an empty string means something other than a missing key.
pub(super) fn some_text_or_empty<'de, D: Deserializer<'de>>(
    reader: D,
) -> Result<Option<String>, D::Error> {
    Ok(Some(lenient::optional_text(reader)?.unwrap_or_default()))
}

/// A list of strings, none of them empty.
pub(super) fn texts<'de, D: Deserializer<'de>>(reader: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    struct Text(#[serde(deserialize_with = "lenient::text")] String);
    Ok(Vec::<Text>::deserialize(reader)?
        .into_iter()
        .map(|text| text.0)
        .collect())
}

/// Like [`texts`], for a list whose absence differs from its being empty.
pub(super) fn some_texts<'de, D: Deserializer<'de>>(
    reader: D,
) -> Result<Option<Vec<String>>, D::Error> {
    texts(reader).map(Some)
}

/// A table with an entry for each tenant. TOML sees `web` and `spoke-web` as different keys, and a
/// plain map would silently keep only one of them.
pub(super) fn by_tenant<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    reader: D,
) -> Result<BTreeMap<Tenant, T>, D::Error> {
    struct Entries<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
        type Value = BTreeMap<Tenant, T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a map")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Self::Value, A::Error> {
            let mut entries = BTreeMap::new();
            while let Some((tenant, entry)) = table.next_entry::<Tenant, T>()? {
                if entries.insert(tenant.clone(), entry).is_some() {
                    return Err(A::Error::custom(format!(
                        "{tenant} has two tables, one with `spoke-` in its name and one without"
                    )));
                }
            }
            Ok(entries)
        }
    }

    reader.deserialize_map(Entries(PhantomData))
}

pub(super) fn mode<'de, D: Deserializer<'de>>(reader: D) -> Result<Mode, D::Error> {
    Mode::parse(&lenient::text(reader)?)
        .ok_or_else(|| D::Error::custom("expected off, warn or enforce"))
}

pub(super) fn some_url<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<Url>, D::Error> {
    let url = http_url(&lenient::text(reader)?);
    url.map(Some)
        .ok_or_else(|| D::Error::custom("expected an http or https URL"))
}

pub(super) fn http_url(text: &str) -> Option<Url> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}
