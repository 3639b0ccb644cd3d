//! Cloud Storage: the JSON API as Terraform's gcs backend calls it, and the XML API's `GET`, `HEAD`
//! and `PUT` of an object. Every bucket with a valid name exists.

use bytes::Bytes;
use serde_json::Value;

use super::Google;
use super::multipart;
use crate::names;
use crate::plumbing::{Answer, Reply, Request};

const SCOPES: [&str; 3] = [
    "devstorage.full_control",
    "devstorage.read_write",
    "devstorage.read_only",
];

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
