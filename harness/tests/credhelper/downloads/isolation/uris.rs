//! Random URIs, many of them misleading, and which markers each may be sent.

use fastrand::Rng;

use super::case::{Case, Marker, pick};

pub(super) const GRPC_PATH: &str = "/google.bytestream.ByteStream";
/// Hosts that own no credential. Several look like one that does.
const STRANGERS: [&str; 10] = [
    "stranger.example",
    "notgithub.com",
    "objects.githubusercontent.com",
    "s3.us-east-2.elb.amazonaws.com",
    "dkr.ecr.us-east-2.elb.amazonaws.com",
    "r2.cloudflarestorage.com",
    "a.web.core.windows.net",
    "notstorage.googleapis.com",
    "0177.0.0.1",
    "ｇithub.com",
];
/// `A` and `B` are hosts, and `P` is a path.
const SHAPES: [&str; 20] = [
    "https://AP",
    "https://AP",
    "https://AP",
    "https://A:443P",
    "grpcs://A:8980P",
    "http://AP",
    "https://B@AP",
    "https://B:443@AP",
    "https://B%2f@AP",
    "https://B\\@AP",
    "https://B\t@AP",
    "https://A/BP",
    "https://A?@BP",
    "https://A#@BP",
    "https://A/../BP",
    "https://A//BP",
    "https://A/?to=https://BP",
    "https://B.stranger.exampleP",
    "https://B%2eAP",
    "https:///BP",
];
const PATHS: [&str; 4] = [
    GRPC_PATH,
    "/v2/team/a/blobs/sha256:0",
    "/v2/team-b/a/blobs/sha256:0",
    "/",
];

#[derive(Clone)]
pub(super) struct Uri {
    pub(super) text: String,
    /// Whether it has its service's signature or token in its query.
    is_signed: bool,
}

impl Uri {
    pub(super) fn plain(host: &str, path: &str) -> Self {
        Self {
            text: format!("https://{host}{path}"),
            is_signed: false,
        }
    }

    pub(super) fn random(rng: &mut Rng, case: &Case) -> Self {
        let owners = case.markers.iter().flat_map(|marker| &marker.hosts);
        let hosts: Vec<_> = owners.copied().chain(STRANGERS).collect();
        let (a, b, path) = (pick(rng, &hosts), pick(rng, &hosts), pick(rng, &PATHS));
        if let Some(query) = signature_for(a).filter(|_| rng.u8(..4) == 0) {
            return Self {
                text: format!("https://{a}/file?{query}"),
                is_signed: true,
            };
        }
        let a = match rng.u8(..4) {
            0 => a.to_ascii_uppercase(),
            _ => a.to_owned(),
        };
        let shape = match rng.bool() {
            true => SHAPES[0],
            false => pick(rng, &SHAPES),
        };
        let part = |c| match c {
            'A' => a.clone(),
            'B' => b.to_owned(),
            'P' => path.to_owned(),
            other => other.to_string(),
        };
        Self {
            text: shape.chars().map(part).collect(),
            is_signed: false,
        }
    }

    /// What is wrong with sending `marker` to this URI, if anything.
    pub(super) fn fault(&self, marker: &Marker) -> Option<String> {
        // The host that a client connects to, by RFC 3986 alone.
        let rest = self.text.split_once("://").unwrap().1;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let address = authority.rsplit('@').next().unwrap();
        let host = address.split(':').next().unwrap().to_ascii_lowercase();
        if !marker.hosts.contains(&&*host) {
            Some(format!("went to {host}"))
        } else if !path.contains(marker.path) {
            Some("went to another namespace".to_owned())
        } else if self.text.starts_with("http:") && host != "127.0.0.1" {
            Some("went over plain HTTP".to_owned())
        } else {
            self.is_signed.then(|| "went to a signed URL".to_owned())
        }
    }
}

fn signature_for(host: &str) -> Option<&'static str> {
    Some(match host {
        "storage.googleapis.com" => "X-Goog-Signature=0",
        "b.storage.googleapis.com" => "GoogleAccessId=a&Signature=0",
        "raw.githubusercontent.com" => "token=0",
        "b.s3.us-east-2.amazonaws.com" => "X-Amz-Signature=0",
        "a.blob.core.windows.net" => "sig=0",
        _ => return None,
    })
}
