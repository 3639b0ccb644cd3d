//! Untrusted callers send a random mix of correct and corrupted uploads to a cache that checks
//! nothing. Afterwards every blob fits its digest, and the tenant's own action cache is unchanged.
//!
//! `FUZZ_SEED` picks another sequence, and `FUZZ_CASES` sets how many calls each cache gets.

use std::collections::BTreeMap;

use fastrand::Rng;
use prost::Message;
use serde_json::json;
use tonic::Code;

use super::fixture::{
    BLAKE3, Setup, ZSTD, batch, batch_entry, blake3, chunks, compress, field, get_result,
    put_result, sha256, text, update, upload_name,
};
use crate::support::gate::rpc::{self, bytestream, v2};
use crate::support::gate::{Client, UncheckedCache, VERBS, WEB, frame};

const SIZES: [usize; 8] = [0, 1, 2, 100, 100, 3000, 3000, 140_000];
const ACTIONS: u8 = 4;
const SPLICE: &str = "/build.bazel.remote.execution.v2.ContentAddressableStorage/SpliceBlob";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Makes requests about a few blobs, so that they meet what earlier requests left behind.
struct Generator {
    random: Rng,
    blobs: Vec<Vec<u8>>,
    /// Whether the request being made has been corrupted in some way.
    is_corrupted: bool,
}

struct Request {
    path: String,
    messages: Vec<Vec<u8>>,
    /// Whether the caller cancels the call in place of ending the request.
    is_cancelled: bool,
}

impl Generator {
    /// Decides whether to apply one kind of corruption.
    fn corrupts(&mut self) -> bool {
        let corrupts = self.random.u8(..14) == 0;
        self.is_corrupted |= corrupts;
        corrupts
    }

    fn any_blob(&mut self) -> Vec<u8> {
        self.random.choice(&self.blobs).unwrap().clone()
    }

    fn corrupt(&mut self, mut data: Vec<u8>) -> Vec<u8> {
        if self.corrupts() {
            let at = self.random.usize(..=data.len());
            match (self.random.u8(..5), data.get_mut(at)) {
                (0 | 1, Some(byte)) => *byte ^= 1,
                (2, _) => data.truncate(at),
                (3, _) => data.extend(compress(b"more")),
                _ => data = self.any_blob(),
            }
        }
        data
    }

    /// A digest, and data that is said to match it.
    fn claim(&mut self, is_blake3: bool, is_compressed: bool) -> (v2::Digest, Vec<u8>) {
        let blob = self.any_blob();
        let mut digest = if is_blake3 {
            blake3(&blob)
        } else {
            sha256(&blob)
        };
        let mut data = self.corrupt(blob);
        if self.corrupts() {
            match self.random.u8(..5) {
                0 => digest.size_bytes = data.len() as i64 / 2,
                1 => digest.size_bytes += self.random.i64(-3..3),
                2 => digest.size_bytes = 0,
                3 => digest.hash.make_ascii_uppercase(),
                _ => digest.hash = sha256(&self.any_blob()).hash,
            }
        }
        if is_compressed != self.corrupts() {
            let (first, second) = data.split_at(self.random.usize(..=data.len()));
            data = self.corrupt([compress(first), compress(second)].concat());
        }
        (digest, data)
    }

    /// Adds a second value for one of the length-delimited fields `numbers`, or an unknown field.
    fn repeat_field(&mut self, message: Vec<u8>, numbers: &[u32]) -> Vec<u8> {
        if !self.corrupts() {
            return message;
        }
        let blob = self.any_blob();
        let values = [
            sha256(&blob).encode_to_vec(),
            field(1, sha256(&blob).hash.as_bytes()),
            blob,
        ];
        let number = self.random.choice([numbers, &[99]].concat()).unwrap();
        let mut parts = [message, field(number, &self.random.choice(values).unwrap())];
        self.random.shuffle(&mut parts);
        parts.concat()
    }

    fn stream(&mut self) -> Vec<Vec<u8>> {
        let (is_blake3, is_compressed) = (self.random.bool(), self.random.bool());
        let (digest, data) = self.claim(is_blake3, is_compressed);
        let kind = [
            ["blobs", "blobs/blake3"],
            ["compressed-blobs/zstd", "compressed-blobs/zstd/blake3"],
        ];
        let name = upload_name(
            kind[usize::from(is_compressed)][usize::from(is_blake3)],
            &digest,
        );
        let mut messages = chunks(&name, &data, data.len() / self.random.usize(1..8) + 1);
        // A client may send the name before any data.
        if self.random.bool() {
            messages.insert(0, bytestream::WriteRequest::default());
        }
        for _ in 0..2 {
            if self.corrupts() {
                let at = self.random.usize(..messages.len());
                match self.random.u8(..7) {
                    0 => messages[at].write_offset += self.random.i64(-2..3),
                    1 => messages[at].finish_write ^= true,
                    2 => messages.truncate(at + 1),
                    3 => messages = messages.split_off(at),
                    4 => messages.push(messages[at].clone()),
                    5 => messages.swap(0, at),
                    _ => {
                        messages[at].resource_name = upload_name("blobs", &sha256(&self.any_blob()))
                    }
                }
            }
        }
        if messages[0].resource_name.is_empty() {
            messages[0].resource_name = name;
        }
        let mut encoded: Vec<_> = messages.iter().map(Message::encode_to_vec).collect();
        let at = self.random.usize(..encoded.len());
        encoded[at] = self.repeat_field(encoded[at].clone(), &[10]);
        encoded
    }

    fn batch(&mut self) -> Vec<u8> {
        let is_blake3 = self.random.bool();
        let mut request = batch(
            if is_blake3 {
                BLAKE3
            } else {
                self.random.i32(0..2)
            },
            Vec::new(),
        );
        for _ in 0..self.random.usize(1..4) {
            let is_compressed = self.random.bool();
            let (digest, data) = self.claim(is_blake3, is_compressed);
            let entry = batch_entry(digest, &data, if is_compressed { ZSTD } else { 0 });
            request.extend(field(2, &self.repeat_field(entry.encode_to_vec(), &[1, 2])));
        }
        request
    }

    fn result(&mut self, actions: &[v2::Digest]) -> Vec<u8> {
        let is_blake3 = self.random.bool();
        let result = |generator: &mut Self| {
            let (digest, data) = generator.claim(is_blake3, false);
            let digest = digest.encode_to_vec();
            match generator.random.u32(..3) {
                0 => {
                    let file = [field(2, &digest), field(5, &data)].concat();
                    field(2, &generator.repeat_field(file, &[2, 5]))
                }
                stream => {
                    let numbers = [3 + 2 * stream, 4 + 2 * stream];
                    let output = [field(numbers[0], &data), field(numbers[1], &digest)].concat();
                    generator.repeat_field(output, &numbers)
                }
            }
        };
        let mut request = update(self.random.choice(actions).unwrap(), Default::default());
        (request.action_result, request.digest_function) =
            (None, if is_blake3 { BLAKE3 } else { 0 });
        let mut request = [request.encode_to_vec(), field(3, &result(self))].concat();
        if self.corrupts() {
            request.extend(field(3, &result(self)));
        }
        if self.corrupts() {
            request.extend(field(
                2,
                &self.random.choice(actions).unwrap().encode_to_vec(),
            ));
        }
        request
    }

    fn splice(&mut self) -> Vec<u8> {
        self.is_corrupted = true;
        let request = v2::SpliceBlobRequest {
            instance_name: WEB.into(),
            blob_digest: Some(sha256(&self.any_blob())),
            chunk_digests: vec![sha256(&self.any_blob())],
            ..Default::default()
        };
        request.encode_to_vec()
    }

    fn request(&mut self, actions: &[v2::Digest]) -> Request {
        self.is_corrupted = false;
        let (path, messages) = match self.random.u8(..20) {
            0 => (SPLICE.into(), vec![self.splice()]),
            1..5 => (rpc::UPDATE_RESULT.path(), vec![self.result(actions)]),
            5..10 => (rpc::BATCH_UPDATE.path(), vec![self.batch()]),
            _ => (rpc::WRITE.path(), self.stream()),
        };
        Request {
            path,
            messages,
            is_cancelled: self.corrupts(),
        }
    }

    /// Sends `request` in HTTP/2 frames that end at random places. Returns its status.
    async fn send(&mut self, client: &Client, request: Request) -> Code {
        let mut body =
            bytes::Bytes::from_iter(request.messages.iter().flat_map(|message| frame(message)));
        if self.corrupts() {
            body.truncate(self.random.usize(..body.len()));
        }
        let mut call = client.open(&request.path).await;
        while !body.is_empty() {
            let most = self.random.choice([9, 200, 20_000]).unwrap();
            let piece = body.split_to(self.random.usize(1..=most).min(body.len()));
            let _ = call.request.send_data(piece, false);
        }
        if request.is_cancelled {
            // The answer to a later call on the connection gives the gate time to act on this one.
            client.read(WEB).await;
            return Code::Cancelled;
        }
        let _ = call.request.send_data(bytes::Bytes::new(), true);
        call.outcome().await.code
    }
}

async fn run(seed: u64, decompresses: bool) {
    let top = "ac_writers.subjects = ['builder']";
    let setup = Setup::with(UncheckedCache::start(decompresses), top, "").await;
    let mut random = Rng::with_seed(seed);
    let blobs = SIZES.map(|size| (0..size).map(|_| random.u8(..4)).collect::<Vec<_>>());
    // Main has stored every other blob, and results for half of the actions.
    let entries = blobs
        .iter()
        .step_by(2)
        .map(|blob| batch_entry(sha256(blob), blob, 0));
    setup
        .main
        .send(rpc::BATCH_UPDATE, &batch(0, entries.collect()))
        .await;
    let actions: Vec<_> = (0..ACTIONS).map(|number| sha256(&[number])).collect();
    let mut expected = vec![Err(Code::NotFound); actions.len()];
    for (action, result) in actions.iter().zip(&mut expected).step_by(2) {
        put_result(&setup.main, action, 7).await;
        *result = Ok(7);
    }
    let callers = [
        (setup.untrusted.clone(), false),
        (setup.caller(&VERBS, json!({"sub": "unlisted"})), false),
        (setup.layered("pull/1"), true),
        (setup.caller(&VERBS, json!({"layer": "pull/2"})), true),
    ];
    let mut generator = Generator {
        random,
        blobs: blobs.into(),
        is_corrupted: false,
    };

    let (cases, mut statuses) = (setting("FUZZ_CASES", 600), BTreeMap::<i32, u64>::new());
    let mut verified = BTreeMap::new();
    for case in 0..cases {
        let (client, has_layer) = generator.random.choice(&callers).unwrap();
        let request = generator.request(&actions);
        let is_allowed = *has_layer || request.path != rpc::UPDATE_RESULT.path();
        let place = format!("seed {seed}, case {case}, {}", request.path);
        let code = generator.send(client, request).await;
        *statuses.entry(code.into()).or_default() += 1;
        // A later correct upload would hide a wrong one, so the cache is looked at after each call.
        for (hash, blob) in &setup.cache.contents().blobs {
            if verified.get(hash) != Some(blob) {
                assert!(
                    [sha256(blob).hash, blake3(blob).hash].contains(hash),
                    "{place}: {hash} is wrong"
                );
                verified.insert(hash.clone(), blob.clone());
            }
        }
        assert!(
            code == Code::Ok || generator.is_corrupted || !is_allowed,
            "{place}: {code:?}"
        );
    }
    for code in [Code::Ok, Code::InvalidArgument] {
        assert!(
            statuses[&code.into()] > cases / 6,
            "too few of {code:?}: {statuses:?}"
        );
    }

    for blob in &generator.blobs {
        let request = bytestream::ReadRequest {
            resource_name: format!("{WEB}/blobs/{}", text(&sha256(blob))),
            ..Default::default()
        };
        let read = setup.main.send(rpc::READ, &request.encode_to_vec()).await;
        assert!(
            read.decode::<bytestream::ReadResponse>().data == *blob,
            "seed {seed}"
        );
    }
    for (action, expected) in actions.iter().zip(expected) {
        for client in [&setup.main, &setup.layered("pull/3")] {
            assert_eq!(get_result(client, action).await, expected, "seed {seed}");
        }
    }
    setup.gate.stop();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_mix_of_uploads_changes_what_a_trusted_build_gets() {
    let seed = setting("FUZZ_SEED", 1);
    run(seed, false).await;
    run(seed + 1, true).await;
}
