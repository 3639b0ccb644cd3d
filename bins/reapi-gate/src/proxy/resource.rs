//! ByteStream resource names, such as `INSTANCE/uploads/ID/blobs/HASH/SIZE`. Some backends split a
//! name from the left and some from the right, so the gate parses it strictly and forwards a name
//! that it rebuilds from the parts.

use crate::digest::{Compressor, Digest, Function};
use crate::policy::instance::RESERVED;
use crate::policy::{Reason, Refusal};

const COMPRESSORS: [&str; 4] = ["identity", "zstd", "deflate", "brotli"];
const DIGEST_FUNCTIONS: [&str; 10] = [
    "sha256",
    "sha1",
    "md5",
    "vso",
    "sha384",
    "sha512",
    "murmur3",
    "sha256tree",
    "blake3",
    "gitsha1",
];

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Resource<'a> {
    pub(super) instance: &'a str,
    upload: Option<&'a str>,
    compressor: Option<&'a str>,
    function: Option<&'a str>,
    hash: &'a str,
    size: &'a str,
}

impl<'a> Resource<'a> {
    /// Parses the name of a download, or of an upload. An upload's trailing metadata is dropped.
    pub(super) fn parse(name: &'a str, is_upload: bool) -> Option<Self> {
        let mut segments = name.split('/').peekable();
        let mut length = 0;
        while let Some(segment) = segments.next_if(|segment| !RESERVED.contains(segment)) {
            if segment.is_empty() {
                return None;
            }
            length += segment.len() + 1;
        }
        let instance = &name[..length.saturating_sub(1)];

        let upload = if is_upload {
            segments.next_if_eq(&"uploads")?;
            Some(segments.next().filter(|id| is_upload_id(id))?)
        } else {
            None
        };
        let compressor = match segments.next()? {
            "blobs" => None,
            "compressed-blobs" => Some(segments.next().filter(|name| COMPRESSORS.contains(name))?),
            _ => return None,
        };
        let function = segments.next_if(|name| DIGEST_FUNCTIONS.contains(name));
        let hash = segments.next().filter(|hash| {
            (32..=128).contains(&hash.len())
                && hash.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
        })?;
        let size = segments.next().filter(|size| {
            size.bytes().all(|b| b.is_ascii_digit()) && size.parse::<i64>().is_ok()
        })?;
        (is_upload || segments.next().is_none()).then_some(Self {
            instance,
            upload,
            compressor,
            function,
            hash,
            size,
        })
    }

    /// The blob's size, before any compression.
    pub(super) fn size(&self) -> u64 {
        self.size.parse().unwrap_or(u64::MAX)
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.compressor.is_some()
    }

    /// `None` if the gate lacks the digest function, or the hash doesn't have its length.
    pub(super) fn digest(&self) -> Option<Digest> {
        let function = Function::from_name(self.function, self.hash.len())?;
        Digest::parse(function, self.hash.as_bytes(), self.size())
    }

    /// `None` if the gate lacks the compressor.
    pub(super) fn compressor(&self) -> Option<Compressor> {
        Compressor::from_name(self.compressor)
    }

    /// `HASH/SIZE`.
    pub(super) fn digest_text(&self) -> String {
        format!("{}/{}", self.hash, self.size)
    }

    /// The name of an uncompressed upload of the same blob, under `instance` and with `id`.
    pub(super) fn plain_upload(&self, instance: &str, id: &str) -> String {
        let upload = Resource {
            upload: Some(id),
            compressor: None,
            ..*self
        };
        upload.under(instance)
    }

    /// The name of the same resource in `instance`.
    pub(super) fn under(&self, instance: &str) -> String {
        let segments = [
            Some(instance).filter(|name| !name.is_empty()),
            self.upload.map(|_| "uploads"),
            self.upload,
            Some(self.compressor.map_or("blobs", |_| "compressed-blobs")),
            self.compressor,
            self.function,
            Some(self.hash),
            Some(self.size),
        ];
        segments.into_iter().flatten().collect::<Vec<_>>().join("/")
    }
}

/// A random UUID, which is what the API asks an upload's id to be.
pub(super) fn random_upload_id() -> Result<String, Refusal> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_err(|_| Reason::Unavailable.because("the gate has no random numbers; try again"))?;
    // The version, 4, and the variant.
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group]));
    Ok(groups.join("-"))
}

fn is_upload_id(id: &str) -> bool {
    let allowed = |b: u8| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'_');
    (1..=128).contains(&id.len()) && id.bytes().all(allowed) && !RESERVED.contains(&id)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HASH: &str = "0123456789abcdef0123456789abcdef";

    proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(1000))]

        #[test]
        fn a_well_formed_name_is_rebuilt_without_its_metadata(
            instance in "(spoke-[a-z]{2,5}/([a-z]{2}/)?)?",
            upload in "(uploads/[0-9a-f-]{36}/)?",
            blob in "(blobs|compressed-blobs/zstd)/(blake3/)?[0-9a-f]{64}/[0-9]{1,18}",
            metadata in "(/(blobs|uploads|spoke-b|\\.\\.|[0-9]|)){0,5}",
        ) {
            let is_upload = !upload.is_empty();
            let name = format!("{instance}{upload}{blob}{}", if is_upload { &metadata } else { "" });
            let resource = Resource::parse(&name, is_upload).unwrap();
            prop_assert_eq!(resource.instance, instance.trim_end_matches('/'));
            prop_assert_eq!(resource.under("x"), format!("x/{upload}{blob}"));
            prop_assert_eq!(resource.under(""), format!("{upload}{blob}"));
            prop_assert_eq!(Resource::parse(&name, !is_upload), None);
        }

        #[test]
        fn a_rebuilt_name_splits_alike_from_both_ends(
            name in "((a|blobs|uploads|)/){0,2}(uploads/(u|blobs|uploads|)/)?(blobs|compressed-blobs/zstd)/(blobs/)?0{32}/1(/(b|blobs|uploads|0{32}|1)){0,4}",
            is_upload: bool,
        ) {
            if let Some(resource) = Resource::parse(&name, is_upload) {
                let rebuilt = resource.under("tenant");
                let segments: Vec<_> = rebuilt.split('/').collect();
                let starts = |s: &&str| if is_upload { *s == "uploads" } else { s.ends_with("blobs") };
                prop_assert_eq!(segments.iter().position(starts), Some(1));
                prop_assert_eq!(segments.iter().rposition(starts), Some(1));
                prop_assert_eq!(segments.iter().filter(|s| s.ends_with("blobs")).count(), 1);
            }
        }

        #[test]
        fn no_text_causes_a_panic(name in "[/aé😀]{0,6}(blobs)?.{0,6}", is_upload: bool) {
            prop_assert_eq!(Resource::parse(&name, is_upload), None);
        }
    }

    #[test]
    fn a_download_that_is_slightly_off_is_refused() {
        for name in [
            "/blobs/H/1",
            "a//blobs/H/1",
            "a/blobs/H",
            "a/blobs/H/",
            "a/blobs/H/-1",
            "a/blobs/H/+1",
            "a/blobs/H/1/",
            "a/blobs/H/1/b/blobs/H/1",
            "a/blobs/H/9223372036854775808",
            "a/blobs/abc/1",
            "a/blobs/HG/1",
            "a/blobs/rot13/H/1",
            "a/compressed-blobs/H/1",
            "a/operations/blobs/H/1",
        ] {
            assert_eq!(
                Resource::parse(&name.replace('H', HASH), false),
                None,
                "{name}"
            );
        }
    }
}
