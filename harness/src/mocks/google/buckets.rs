//! The buckets and objects that the Cloud Storage mock holds.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::{Value, json};

use crate::names;
use crate::plumbing::{Reply, Request};

/// The documented limits on an object's name, and on how often one name may be written.
const MAX_NAME_BYTES: usize = 1024;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Storage {
    buckets: HashMap<String, Bucket>,
    pub(super) generation: u64,
}

#[derive(Default)]
pub(super) struct Bucket {
    pub(super) objects: BTreeMap<String, Object>,
    /// Who may read and write. With no list, any service account may.
    pub(super) members: Option<Vec<String>>,
    /// Who else may read.
    pub(super) readers: &'static [&'static str],
    /// When each name was last written through the XML API.
    last_put: HashMap<String, Instant>,
}

pub(super) struct Object {
    pub(super) data: Bytes,
    pub(super) generation: u64,
}

impl Storage {
    pub(super) fn new() -> Self {
        let downloads = Bucket {
            readers: &[names::DEV_A, names::DEV_B, names::DEV_C],
            ..Bucket::default()
        };
        Self {
            buckets: [(names::DOWNLOADS_BUCKET.to_owned(), downloads)].into(),
            generation: 1_700_000_000_000_000,
        }
    }

    pub(super) fn bucket(&mut self, name: &str) -> &mut Bucket {
        self.buckets.entry(name.to_owned()).or_default()
    }

    pub(crate) fn object(&mut self, bucket: &str, name: &str) -> Option<Vec<u8>> {
        Some(self.bucket(bucket).objects.get(name)?.data.to_vec())
    }

    pub(crate) fn objects(&mut self, bucket: &str) -> Vec<String> {
        self.bucket(bucket).objects.keys().cloned().collect()
    }

    pub(crate) fn set_members(&mut self, bucket: &str, members: &[&str]) {
        let bucket = self.bucket(bucket);
        bucket.members = Some(members.iter().map(|&who| who.to_owned()).collect());
        bucket.readers = &[];
    }

    pub(crate) fn put(&mut self, bucket: &str, name: &str, data: Bytes) -> Value {
        self.generation += 1;
        let object = Object {
            data,
            generation: self.generation,
        };
        let description = object.describe(bucket, name);
        self.bucket(bucket).objects.insert(name.to_owned(), object);
        description
    }
}

impl Bucket {
    /// Refuses what the XML API's documentation says that it refuses.
    pub(super) fn admit_put(&mut self, name: &str, request: &Request) -> Result<(), Reply> {
        let refuse = |status, code: &str| {
            let body = format!("<?xml version='1.0'?><Error><Code>{code}</Code></Error>");
            Err(Reply::new(status, "application/xml", body))
        };
        let is_chunked = request.header("transfer-encoding") == Some("chunked");
        if request.header("content-length").is_none() && !is_chunked {
            return refuse(411, "MissingContentLength");
        }
        if !(1..=MAX_NAME_BYTES).contains(&name.len())
            || name.contains(['\r', '\n'])
            || matches!(name, "." | "..")
            || name.starts_with(".well-known/acme-challenge/")
        {
            return refuse(400, "InvalidObjectName");
        }
        if (self.last_put.get(name)).is_some_and(|at| at.elapsed() < WRITE_INTERVAL) {
            return refuse(429, "SlowDown");
        }
        self.last_put.insert(name.to_owned(), Instant::now());
        Ok(())
    }

    pub(super) fn list(&self, bucket: &str, prefix: &str, delimiter: Option<&str>) -> Value {
        let (mut items, mut folders) = (Vec::new(), BTreeSet::new());
        for (name, object) in &self.objects {
            let Some(rest) = name.strip_prefix(prefix) else {
                continue;
            };
            match delimiter.and_then(|d| Some(format!("{prefix}{}{d}", rest.split_once(d)?.0))) {
                Some(folder) => folders.extend([folder]),
                None => items.push(object.describe(bucket, name)),
            }
        }
        json!({"kind": "storage#objects", "items": items, "prefixes": folders})
    }
}

impl Object {
    pub(super) fn checksum(&self) -> String {
        BASE64_STANDARD.encode(crc32c::crc32c(&self.data).to_be_bytes())
    }

    pub(super) fn describe(&self, bucket: &str, name: &str) -> Value {
        json!({
            "kind": "storage#object",
            "bucket": bucket,
            "name": name,
            "generation": self.generation.to_string(),
            "metageneration": "1",
            "size": self.data.len().to_string(),
            "crc32c": self.checksum(),
        })
    }
}
