//! Cloud Storage: the JSON API as Terraform's gcs backend calls it, and the XML API's `GET`, `HEAD`
//! and `PUT` of an object. Every bucket with a valid name exists.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::{Value, json};

use super::Google;
use super::multipart;
use crate::names;
use crate::plumbing::{Answer, Reply, Request};

const SCOPES: [&str; 3] = [
    "devstorage.full_control",
    "devstorage.read_write",
    "devstorage.read_only",
];

/// The documented limits on an object's name, and on how often one name may be written.
const MAX_NAME_BYTES: usize = 1024;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Storage {
    buckets: HashMap<String, Bucket>,
    generation: u64,
}

#[derive(Default)]
struct Bucket {
    objects: BTreeMap<String, Object>,
    /// Who may read and write. With no list, any service account may.
    members: Option<Vec<String>>,
    /// Who else may read.
    readers: &'static [&'static str],
    /// When each name was last written through the XML API.
    last_put: HashMap<String, Instant>,
}

struct Object {
    data: Bytes,
    generation: u64,
}

#[derive(Clone, Copy)]
enum Operation {
    List,
    Describe,
    Download,
    Upload,
    /// An upload through the XML API.
    Put,
    Delete,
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

    fn bucket(&mut self, name: &str) -> &mut Bucket {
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
    fn admit_put(&mut self, name: &str, request: &Request) -> Result<(), Reply> {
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

    fn list(&self, bucket: &str, prefix: &str, delimiter: Option<&str>) -> Value {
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
    fn checksum(&self) -> String {
        BASE64_STANDARD.encode(crc32c::crc32c(&self.data).to_be_bytes())
    }

    fn describe(&self, bucket: &str, name: &str) -> Value {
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

fn route(request: &Request) -> Option<(Operation, String, String)> {
    let segments = request.segments();
    let segments: Vec<_> = segments.iter().map(String::as_str).collect();
    let media = request.query.get("alt") == Some("media");
    let (operation, bucket, name) = match (request.call.method.as_str(), segments.as_slice()) {
        ("GET", ["storage", "v1", "b", bucket, "o"]) => (Operation::List, bucket, String::new()),
        (
            "GET",
            ["storage", "v1", "b", bucket, "o", name]
            | ["download", "storage", "v1", "b", bucket, "o", name],
        ) => (
            if media {
                Operation::Download
            } else {
                Operation::Describe
            },
            bucket,
            (*name).to_owned(),
        ),
        ("DELETE", ["storage", "v1", "b", bucket, "o", name]) => {
            (Operation::Delete, bucket, (*name).to_owned())
        }
        ("POST", ["upload", "storage", "v1", "b", bucket, "o"]) => (
            Operation::Upload,
            bucket,
            request.query.get("name")?.to_owned(),
        ),
        (_, ["storage" | "upload" | "download", ..]) => return None,
        ("GET" | "HEAD", [bucket, name @ ..]) => (Operation::Download, bucket, name.join("/")),
        ("PUT", [bucket, name @ ..]) => (Operation::Put, bucket, name.join("/")),
        _ => return None,
    };
    Some((operation, (*bucket).to_owned(), name))
}

pub(crate) fn serve(google: &mut Google, request: &mut Request) -> Answer {
    let unknown = || Reply::api_error(400, "The harness doesn't serve this Cloud Storage call.");
    let (operation, bucket_name, name) = route(request).ok_or_else(unknown)?;
    request.call.target = Some(format!("{bucket_name}/{name}"));
    if !names::is_bucket(&bucket_name) {
        return Err(Reply::api_error(
            400,
            format!("Invalid bucket name: '{bucket_name}'"),
        ));
    }
    let (permission, writes) = match operation {
        Operation::List => ("list", false),
        Operation::Describe | Operation::Download => ("get", false),
        Operation::Upload | Operation::Put => ("create", true),
        Operation::Delete => ("delete", true),
    };
    let caller = google.authenticate(request, if writes { &SCOPES[..2] } else { &SCOPES })?;
    let is_account = google.accounts.exists(&caller);
    let storage = &mut google.storage;
    let bucket = storage.bucket(&bucket_name);
    let is_member = bucket
        .members
        .as_ref()
        .map_or(is_account, |members| members.contains(&caller));
    if !is_member && (writes || !bucket.readers.contains(&caller.as_str())) {
        return Err(Reply::api_error(
            403,
            format!(
                "{caller} does not have storage.objects.{permission} access to the Google Cloud Storage bucket."
            ),
        ));
    }

    let found = bucket.objects.get(&name);
    let missing = || Reply::api_error(404, format!("No such object: {bucket_name}/{name}"));
    let needs_object = !matches!(
        operation,
        Operation::List | Operation::Upload | Operation::Put
    );
    if found.is_none() && needs_object {
        return Err(missing());
    }
    let generation = found.map_or(0, |object| object.generation);
    if request
        .query
        .get("ifGenerationMatch")
        .is_some_and(|wanted| wanted != generation.to_string())
    {
        return Err(Reply::api_error(
            412,
            "At least one of the pre-conditions you specified did not hold.",
        ));
    }
    Ok(match operation {
        Operation::List => {
            let prefix = request.query.get("prefix").unwrap_or_default();
            Reply::json(
                200,
                &bucket.list(&bucket_name, prefix, request.query.get("delimiter")),
            )
        }
        Operation::Describe => Reply::json(
            200,
            &found.ok_or_else(missing)?.describe(&bucket_name, &name),
        ),
        Operation::Download => {
            let object = found.ok_or_else(missing)?;
            Reply::new(200, "application/octet-stream", object.data.clone())
                .header("x-goog-generation", generation)
                .header("x-goog-metageneration", 1)
                .header("x-goog-hash", format!("crc32c={}", object.checksum()))
        }
        Operation::Upload => {
            Reply::json(200, &storage.put(&bucket_name, &name, uploaded(request)?))
        }
        Operation::Put => {
            bucket.admit_put(&name, request)?;
            storage.put(&bucket_name, &name, request.body.clone());
            Reply::new(200, "text/html", "").header("x-goog-generation", storage.generation)
        }
        Operation::Delete => {
            bucket.objects.remove(&name);
            Reply::text(204, "")
        }
    })
}

fn uploaded(request: &Request) -> Result<Bytes, Reply> {
    match request.query.get("uploadType") {
        Some("media") => Ok(request.body.clone()),
        Some("multipart") => multipart::parts(
            request.header("content-type").unwrap_or_default(),
            &request.body,
        )
        .filter(|(description, _)| serde_json::from_slice::<Value>(description).is_ok())
        .map(|(_, data)| Bytes::copy_from_slice(data))
        .ok_or_else(|| Reply::api_error(400, "Invalid multipart request.")),
        _ => Err(Reply::api_error(
            400,
            "The harness takes only media and multipart uploads.",
        )),
    }
}
