//! `check --probe`, against a small cache whose isolation a test chooses.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use bazel_remote_apis::build::bazel::semver::SemVer;
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Code;

use crate::support::gate::rpc::v2;
use crate::support::gate::{DATA, Upstream, WEB};
use crate::support::{Run, Sandbox, closed_port, snapshot};

/// The part of the store that an instance name leads to, if it is served.
type Partition = fn(&str) -> Option<&str>;

/// Like BuildGrid, it hides a result unless it has the action and all that the action names.
struct Cache {
    of_blobs: Partition,
    of_results: Partition,
    blobs: HashMap<(String, String), Vec<u8>>,
    results: HashSet<(String, String)>,
}

impl Cache {
    fn start(of_blobs: Partition, of_results: Partition) -> Upstream {
        let cache = Mutex::new(Self {
            of_blobs,
            of_results,
            blobs: HashMap::new(),
            results: HashSet::new(),
        });
        let upstream = Upstream::start();
        let answer = move |path: &str, request: &[u8]| cache.lock().unwrap().answer(path, request);
        *upstream.state.service.lock().unwrap() = Some(Arc::new(answer));
        upstream
    }

    fn answer(&mut self, path: &str, request: &[u8]) -> Result<Vec<u8>, Code> {
        let instance = v2::GetCapabilitiesRequest::decode(request)
            .unwrap()
            .instance_name;
        let [blobs, results] =
            [self.of_blobs, self.of_results].map(|partition| partition(&instance));
        let (blobs, results) = blobs.zip(results).ok_or(Code::InvalidArgument)?;
        let key = |part: &str, digest: Option<v2::Digest>| (part.to_owned(), digest.unwrap().hash);
        match path.rsplit('/').next().unwrap() {
            "BatchUpdateBlobs" => {
                for blob in v2::BatchUpdateBlobsRequest::decode(request)
                    .unwrap()
                    .requests
                {
                    let hash = hex::encode(Sha256::digest(&blob.data));
                    self.blobs.insert((blobs.to_owned(), hash), blob.data);
                }
                Ok(Vec::new())
            }
            "FindMissingBlobs" => {
                let mut missing = v2::FindMissingBlobsRequest::decode(request)
                    .unwrap()
                    .blob_digests;
                missing
                    .retain(|digest| !self.blobs.contains_key(&key(blobs, Some(digest.clone()))));
                Ok(v2::FindMissingBlobsResponse {
                    missing_blob_digests: missing,
                }
                .encode_to_vec())
            }
            "UpdateActionResult" => {
                let request = v2::UpdateActionResultRequest::decode(request).unwrap();
                self.results.insert(key(results, request.action_digest));
                Ok(Vec::new())
            }
            "GetActionResult" => {
                let digest = v2::GetActionResultRequest::decode(request)
                    .unwrap()
                    .action_digest;
                let blob = |digest| {
                    self.blobs
                        .get(&key(blobs, digest))
                        .map(|blob| &blob[..])
                        .ok_or(Code::NotFound)
                };
                self.results
                    .get(&key(results, digest.clone()))
                    .ok_or(Code::NotFound)?;
                let action = v2::Action::decode(blob(digest)?).map_err(|_| Code::Internal)?;
                v2::Command::decode(blob(action.command_digest)?).map_err(|_| Code::Internal)?;
                let root = v2::Directory::decode(blob(action.input_root_digest)?)
                    .map_err(|_| Code::Internal)?;
                root.files
                    .into_iter()
                    .try_for_each(|file| blob(file.digest).map(drop))?;
                Ok(Vec::new())
            }
            _ => Ok(v2::ServerCapabilities {
                low_api_version: Some(SemVer {
                    major: 2,
                    minor: 2,
                    ..Default::default()
                }),
                ..Default::default()
            }
            .encode_to_vec()),
        }
    }
}

const APART: Partition = |name| Some(name);
const AS_ONE: Partition = |_| Some("");
const ONLY_MAIN: Partition = |name| (name == "main").then_some(name);

fn probe(tables: &str) -> String {
    let sandbox = Sandbox::empty();
    sandbox.write("gate.toml", format!("mode = 'off'\n{tables}"));
    let ran = sandbox
        .line("reapi-gate check --probe --config gate.toml")
        .run();
    let lines = ran
        .stderr
        .lines()
        .skip(1)
        .chain(ran.stdout.lines().filter(|line| line.contains("works")));
    let lines: Vec<_> = lines
        .map(|line| line.trim_start_matches("reapi-gate: "))
        .collect();
    format!("exit {}\n{}\n", ran.code.unwrap(), lines.join("\n"))
}

fn table(tenant: &str, upstream: &Upstream, keys: &str) -> String {
    format!(
        "[tenants.{tenant}]\nupstream = '{}'\nupstream_isolates_instances = true\nadvertise_api_2_0 = true\n{keys}\n",
        upstream.url()
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leak_is_found_under_any_name_and_behind_a_check_for_the_action() {
    let by_prefix: Partition = |name| name.split('/').next();
    let cases = [
        (APART, APART),
        (AS_ONE, APART),
        (APART, AS_ONE),
        (by_prefix, by_prefix),
    ]
    .map(|(blobs, results)| {
        let cache = Cache::start(blobs, results);
        let tables = table(DATA, &cache, "instances = ['ci/data']")
            + &table(WEB, &cache, "instances = ['ci/web-*']");
        probe(&tables)
            .lines()
            .filter(|line| !line.contains("operation_keys"))
            .collect::<Vec<_>>()
            .join("\n")
    });
    snapshot!(cases.join("\n"), @r"
    exit 0
    spoke-data: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    spoke-web: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    exit 1
    spoke-web can read a blob of spoke-data at grpc://127.0.0.1:[PORT]; give each tenant its own backend
    exit 1
    spoke-web can read an action result of spoke-data at grpc://127.0.0.1:[PORT]; give each tenant its own backend
    exit 1
    spoke-web can read a blob of spoke-data at grpc://127.0.0.1:[PORT]; give each tenant its own backend
    ");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_probe_says_what_a_working_backend_still_needs() {
    let [main, first, second] = [ONLY_MAIN, APART, APART].map(|names| Cache::start(names, names));
    let web = |upstream: String, keys: &str| {
        probe(&format!("[tenants.{WEB}]\nupstream = {upstream}\n{keys}"))
    };
    let one = |upstream: &Upstream| format!("'{}'", upstream.url());
    let said = [
        web(one(&main), "instances = ['main']"),
        web(
            one(&main),
            "instances = ['main', 'mian']\nadvertise_api_2_0 = true",
        ),
        web(one(&main), ""),
        web(
            format!("{:?}", [first.url(), second.url()]),
            "advertise_api_2_0 = true",
        ),
        web(
            one(&first),
            &format!("bes_upstream = 'grpc://{}'", closed_port()),
        ),
    ];
    // The number of a system error differs between systems.
    snapshot!(said.concat().replace(&format!(" (os error {})", nix::libc::ECONNREFUSED), ""), @r"
    exit 0
    warning: the upstream of spoke-web offers the API only from version 2.2, so clients of 2.0 such as Bazel 7 refuse it; set `advertise_api_2_0 = true`
    spoke-web: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    exit 0
    warning: instance `mian`: can't probe grpc://127.0.0.1:[PORT], the upstream of spoke-web: it answered gRPC status 3 (); check `upstream` and `upstream_instance`, and that it runs
    spoke-web: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    exit 1
    can't probe grpc://127.0.0.1:[PORT], the upstream of spoke-web: it answered gRPC status 3 (); check `upstream` and `upstream_instance`, and that it runs
    exit 0
    warning: grpc://127.0.0.1:[PORT] lacks a blob that spoke-web wrote to grpc://127.0.0.1:[PORT], so builds will miss and may fail; list only front ends of one store
    spoke-web: grpc://127.0.0.1:[PORT], grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    exit 1
    can't probe grpc://127.0.0.1:[PORT], the bes_upstream of spoke-web: Connection refused; check `bes_upstream`, and that it runs
    ");
}
