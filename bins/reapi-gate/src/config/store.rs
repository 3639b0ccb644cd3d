//! A tenant's `store`: where it is, and the settings for that kind of place.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use hallpass_core::Error;
use hallpass_core::internal::lenient;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Deserializer, de};
use url::Url;

const FORMS: &str =
    "expected a folder, gs://BUCKET/PREFIX, s3://BUCKET/PREFIX or https://HOST/PATH";
/// The characters that S3 percent-encodes in an object's name when it computes a signature.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    CloudStorage,
    S3,
    WebDav,
}

/// The value of `store`.
#[derive(Clone, Debug)]
pub(super) enum Location {
    /// The path as the config has it, which may be relative to the config's folder.
    Folder(PathBuf),
    Bucket(BucketAddress),
}

#[derive(Clone, Debug)]
pub(super) struct BucketAddress {
    pub(super) protocol: Protocol,
    /// The bucket's name, or the scheme and authority of a WebDAV server.
    root: String,
    /// Percent-encoded, with a slash at each end.
    prefix: String,
}

/// A store with all of its settings.
pub(crate) enum StoreConfig {
    Folder {
        /// Absolute, with links resolved.
        path: PathBuf,
        limits: FolderLimits,
    },
    Bucket(BucketConfig),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FolderLimits {
    pub(crate) max_bytes: u64,
    /// The percentage of `max_bytes` that uploads to layers may fill by evicting trusted entries.
    pub(crate) layer_share_percent: u32,
}

pub(crate) struct BucketConfig {
    pub(super) address: BucketAddress,
    pub(super) endpoint: Option<Url>,
    pub(crate) region: Option<String>,
    pub(crate) timeout: Duration,
}

impl Location {
    /// The error doesn't quote `text`, which may hold a password.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let Some((scheme, rest)) = text.split_once("://") else {
            // A URL with a slash missing must not become a folder called `gs:`.
            let has_scheme = text.split('/').next().and_then(|first| first.find(':')) > Some(1);
            return match text {
                _ if has_scheme => Err(FORMS),
                _ if text.starts_with('~') => Err("`~` is not expanded; write the whole path"),
                _ => Ok(Self::Folder(text.into())),
            };
        };
        let address = match scheme.to_ascii_lowercase().as_str() {
            "gs" => BucketAddress::in_cloud(Protocol::CloudStorage, rest),
            "s3" => BucketAddress::in_cloud(Protocol::S3, rest),
            "http" | "https" => BucketAddress::web_dav(text),
            "grpc" | "grpcs" | "unix" => Err("a gRPC server is an `upstream`, not a `store`"),
            _ => Err(FORMS),
        };
        address.map(Self::Bucket)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        Self::parse(&lenient::text(reader)?).map_err(de::Error::custom)
    }
}

impl BucketAddress {
    fn in_cloud(protocol: Protocol, text: &str) -> Result<Self, &'static str> {
        let (name, prefix) = text.split_once('/').unwrap_or((text, ""));
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
        if name.len() < 3 || !name.bytes().all(is_allowed) || name.starts_with(['.', '-']) {
            return Err("a bucket's name is at least 3 of a-z, 0-9, `-`, `_` and `.`");
        }
        Ok(Self {
            protocol,
            root: name.to_owned(),
            prefix: clean_prefix(&utf8_percent_encode(prefix, ENCODED).to_string())?,
        })
    }

    fn web_dav(text: &str) -> Result<Self, &'static str> {
        let url = Url::parse(text).map_err(|_| FORMS)?;
        if !is_plain(&url) {
            return Err(
                "the URL may have no user, password or query; put credentials in `upstream_headers`",
            );
        }
        Ok(Self {
            protocol: Protocol::WebDav,
            root: url.origin().ascii_serialization(),
            prefix: clean_prefix(url.path().strip_prefix('/').unwrap_or_default())?,
        })
    }
}

/// Whether `url` has nothing but a scheme, a host, a port and a path.
pub(super) fn is_plain(url: &Url) -> bool {
    url.username().is_empty()
        && url.password().is_none()
        && url.query().is_none()
        && url.fragment().is_none()
}

fn clean_prefix(text: &str) -> Result<String, &'static str> {
    match text.trim_end_matches('/') {
        "" => Ok("/".to_owned()),
        text if text.split('/').any(|part| matches!(part, "" | "." | "..")) => {
            Err("the prefix may have no empty part, `.` or `..`")
        }
        text => Ok(format!("/{text}/")),
    }
}

impl BucketConfig {
    pub(crate) fn protocol(&self) -> Protocol {
        self.address.protocol
    }

    /// The URL below which the objects are, ending with a slash. Only S3 uses `region`.
    pub(crate) fn url(&self, region: &str) -> hallpass_core::Result<Url> {
        let BucketAddress { root, prefix, .. } = &self.address;
        let domain = match region.starts_with("cn-") {
            true => "amazonaws.com.cn",
            false => "amazonaws.com",
        };
        let bucket = match (self.protocol(), &self.endpoint) {
            (Protocol::WebDav, _) => root.clone(),
            (_, Some(endpoint)) => format!("{}/{root}", endpoint.as_str().trim_end_matches('/')),
            (Protocol::CloudStorage, None) => format!("https://storage.googleapis.com/{root}"),
            // A bucket whose name has `.` or `_` goes in the path. As part of the host name, it
            // wouldn't match S3's certificate.
            (Protocol::S3, None) if root.contains(['.', '_']) => {
                format!("https://s3.{region}.{domain}/{root}")
            }
            (Protocol::S3, None) => format!("https://{root}.s3.{region}.{domain}"),
        };
        Url::parse(&format!("{bucket}{prefix}"))
            .map_err(|_| Error::invalid("the store has no usable URL", "correct `store`"))
    }

    /// A normalized name of the location, for comparing two locations that may be spelled
    /// differently.
    fn canonical_name(&self) -> String {
        // A bucket's name is the same in every region.
        let url = self.url("any").map(String::from).unwrap_or_default();
        let (_, place) = url.split_once("://").unwrap_or_default();
        let decoded = percent_encoding::percent_decode_str(place).decode_utf8_lossy();
        (decoded.replacen("127.0.0.1", "localhost", 1)).replacen("[::1]", "localhost", 1)
    }
}

impl StoreConfig {
    /// Whether the two are one place, or one lies inside the other.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Folder { path: a, .. }, Self::Folder { path: b, .. }) => {
                a.starts_with(b) || b.starts_with(a)
            }
            (Self::Bucket(a), Self::Bucket(b)) => {
                let (a, b) = (a.canonical_name(), b.canonical_name());
                a.starts_with(&b) || b.starts_with(&a)
            }
            _ => false,
        }
    }
}

impl fmt::Display for StoreConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder { path, .. } => path.display().fmt(f),
            Self::Bucket(BucketConfig { address, .. }) => {
                let scheme = match address.protocol {
                    Protocol::CloudStorage => "gs://",
                    Protocol::S3 => "s3://",
                    Protocol::WebDav => "",
                };
                let prefix = address.prefix.trim_end_matches('/');
                write!(f, "{scheme}{}{prefix}", address.root)
            }
        }
    }
}

/// The absolute path that `path` leads to, with symlinks resolved. Neither the path nor the links'
/// targets need exist yet.
pub(super) fn resolve(path: &Path) -> PathBuf {
    /// This is also Linux's limit on the symlinks in one path.
    const MAX_LINKS: u32 = 40;
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    follow_links(&absolute, &mut { MAX_LINKS })
}

fn follow_links(absolute: &Path, links_left: &mut u32) -> PathBuf {
    let mut resolved = PathBuf::new();
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(resolved.pop()),
            _ => resolved.push(part),
        }
        if let (Ok(target), 1..) = (resolved.read_link(), *links_left) {
            *links_left -= 1;
            resolved.pop();
            resolved = follow_links(&resolved.join(target), links_left);
        }
    }
    resolved
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_bucket_has_its_service_s_url() {
        for (store, region, expected) in [
            (
                "gs://acme/data/",
                "",
                "https://storage.googleapis.com/acme/data/",
            ),
            (
                "s3://acme",
                "eu-west-1",
                "https://acme.s3.eu-west-1.amazonaws.com/",
            ),
            (
                "s3://a.b/x=1 y",
                "us-east-2",
                "https://s3.us-east-2.amazonaws.com/a.b/x%3D1%20y/",
            ),
            (
                "s3://acme/x",
                "cn-north-1",
                "https://acme.s3.cn-north-1.amazonaws.com.cn/x/",
            ),
            (
                "https://Dav.example.com:443/a",
                "",
                "https://dav.example.com/a/",
            ),
        ] {
            let Ok(Location::Bucket(address)) = Location::parse(store) else {
                panic!("{store} is not a bucket");
            };
            let config = BucketConfig {
                address,
                endpoint: None,
                region: None,
                timeout: Duration::ZERO,
            };
            assert_eq!(config.url(region).unwrap().as_str(), expected);
        }
    }
}
