//! What the Remote Execution API and ByteStream ask of a cache, as checks of any server.
//!
//! Each check's comment gives the rule. A check of an optional feature does nothing on a server
//! that doesn't offer it. The checks use different blobs, so they can share one server.

use bazel_remote_apis::build::bazel::remote::execution::v2;
use bazel_remote_apis::google::bytestream::QueryWriteStatusRequest;
use prost::Message;
use tonic::Code;
use v2::compressor::Value::Zstd;
use v2::digest_function::Value::{Blake3, Sha256};

use crate::client::{Cache, answer, blob, digest, directory, path, result_of};

/// Larger than a block of a folder, a piece of a bucket's upload, and a message.
const LARGE: usize = 300_000;

macro_rules! checks {
    ($($check:ident),+ $(,)?) => {
        /// Runs every check, and returns the names of those that failed.
        pub(crate) async fn failures(cache: &Cache) -> Vec<&'static str> {
            let running = [$((stringify!($check), tokio::spawn($check(cache.clone())))),+];
            let mut failed = Vec::new();
            for (name, check) in running {
                failed.extend(check.await.is_err().then_some(name));
            }
            failed
        }
    };
}

checks![
    capabilities_name_a_digest_function_and_versions,
    the_empty_blob_always_exists,
    a_streamed_blob_round_trips,
    only_absent_blobs_are_missing,
    a_digest_includes_its_size,
    a_malformed_digest_finds_nothing,
    a_batch_answers_for_each_blob,
    a_batch_past_the_stated_limit_is_invalid,
    a_read_takes_an_offset_and_a_limit,
    a_read_s_limit_may_pass_the_end,
    a_read_outside_the_blob_is_refused,
    wrong_bytes_are_not_stored,
    a_write_keeps_to_its_offsets,
    an_unfinished_write_is_not_stored,
    a_present_blob_can_be_written_again,
    a_finished_write_is_reported_complete,
    a_result_round_trips_and_is_replaced,
    a_result_needs_its_files,
    a_result_needs_the_files_in_its_trees,
    a_result_needs_what_is_below_its_root_directories,
    a_tree_has_every_directory,
    a_tree_comes_in_pages,
    a_tree_leaves_out_what_is_missing,
    zstd_streams_round_trip,
    zstd_uploads_are_verified,
    zstd_batches_are_taken,
    blake3_works_in_every_call,
];

async fn offered(cache: &Cache) -> v2::CacheCapabilities {
    cache.capabilities().await.cache_capabilities.unwrap()
}

/// A server lists its digest functions and its range of versions.
async fn capabilities_name_a_digest_function_and_versions(cache: Cache) {
    let all = cache.capabilities().await;
    let [low, high] = [all.low_api_version, all.high_api_version].map(Option::unwrap);
    assert!(low.major == 2 && (low.major, low.minor) <= (high.major, high.minor));
    let functions = all.cache_capabilities.unwrap().digest_functions;
    assert!(functions.contains(&Sha256.into()));
}

/// A server behaves as though the empty blob had been uploaded.
async fn the_empty_blob_always_exists(cache: Cache) {
    let empty = [digest(b"")];
    assert!(cache.has(&empty[0]).await);
    assert_eq!(cache.read(&path(&empty[0]), 0, 0).await, Ok(Vec::new()));
    assert_eq!(cache.batch_read(&empty).await, Ok(vec![Ok(Vec::new())]));
    cache.upload(b"").await.unwrap();
}

/// What `Write` stores, `Read` gives back. An upload's name may end in metadata.
async fn a_streamed_blob_round_trips(cache: Cache) {
    for size in [1, 131_071, 131_072, 131_073, 262_144, LARGE] {
        let data = blob(100 + size as u64, size);
        let digest = digest(&data);
        assert_eq!(cache.download(&digest).await, Err(Code::NotFound));
        let messages = cache.messages(&format!("{}/any/metadata", path(&digest)), &data);
        assert_eq!(cache.write(messages).await, Ok(size as i64));
        assert_eq!(cache.download(&digest).await, Ok(digest));
    }
}

/// `FindMissingBlobs` lists the blobs that are not in the storage.
async fn only_absent_blobs_are_missing(cache: Cache) {
    let present = cache.upload(b"present").await.unwrap();
    let absent = [digest(b"absent"), digest(b"absent too")];
    let asked = [absent[0].clone(), present, absent[1].clone()];
    let missing = cache.missing(&asked).await.unwrap();
    assert!(missing.len() == 2 && absent.iter().all(|it| missing.contains(it)));
    assert_eq!(cache.missing(&[]).await, Ok(Vec::new()));
}

/// The size is an integral part of a digest, so a right hash with a wrong size finds nothing.
async fn a_digest_includes_its_size(cache: Cache) {
    let right = cache.upload(b"sized").await.unwrap();
    for size_bytes in [4, 6] {
        let hash = right.hash.clone();
        let wrong = v2::Digest { hash, size_bytes };
        assert!(cache.download(&wrong).await.is_err());
        assert_ne!(cache.missing(&[wrong]).await, Ok(Vec::new()));
    }
    assert_eq!(cache.download(&right).await, Ok(right));
}

/// A hash is lowercase hexadecimal of the function's length, and a size is not negative.
async fn a_malformed_digest_finds_nothing(cache: Cache) {
    let hash = digest(b"malformed").hash;
    let path = format!("../../{}", &hash[6..]);
    for (hash, size_bytes) in [(&hash[1..], 1), (&path, 1), (&hash, -1)] {
        let hash = hash.to_owned();
        let wrong = v2::Digest { hash, size_bytes };
        assert!(cache.get_result(&wrong).await.is_err());
        assert_ne!(cache.missing(&[wrong]).await, Ok(Vec::new()));
    }
}

/// The blobs of a batch succeed or fail independently. One that doesn't fit its digest is invalid.
async fn a_batch_answers_for_each_blob(cache: Cache) {
    let (small, large) = (b"batched".to_vec(), blob(200, LARGE));
    let blobs = [
        (digest(&small), small.clone()),
        (digest(b"honest"), b"forged".to_vec()),
        (digest(&large), large.clone()),
    ];
    let statuses = cache.batch_update(&blobs).await.unwrap();
    assert_eq!(statuses, [Code::Ok, Code::InvalidArgument, Code::Ok]);
    let read = cache.batch_read(&blobs.map(|(digest, _)| digest)).await;
    assert!(read == Ok(vec![Ok(small), Err(Code::NotFound), Ok(large)]));
}

/// A batch of more than the stated total is invalid.
async fn a_batch_past_the_stated_limit_is_invalid(cache: Cache) {
    let limit = offered(&cache).await.max_batch_total_size_bytes;
    let half = |name: &[u8]| v2::Digest {
        size_bytes: limit / 2 + 1,
        ..digest(name)
    };
    if limit > 0 {
        let read = cache.batch_read(&[half(b"one"), half(b"two")]).await;
        assert_eq!(read, Err(Code::InvalidArgument));
    }
}

/// `Read` starts at the offset and gives at most the limit, where 0 is none.
async fn a_read_takes_an_offset_and_a_limit(cache: Cache) {
    let data = blob(300, LARGE);
    let name = path(&cache.upload(&data).await.unwrap());
    for (offset, limit) in [(7, 0), (0, 7), (131_070, 4), (262_144, 0), (299_990, 10)] {
        let end = LARGE.min(if limit == 0 { LARGE } else { offset + limit });
        let read = cache.read(&name, offset as i64, limit as i64).await;
        assert!(read.unwrap() == data[offset..end], "{offset}, {limit}");
    }
    assert_eq!(cache.read(&name, LARGE as i64, 0).await, Ok(Vec::new()));
}

/// A read stops at the end of the blob, whatever its limit.
async fn a_read_s_limit_may_pass_the_end(cache: Cache) {
    let name = path(&cache.upload(b"limited").await.unwrap());
    assert_eq!(cache.read(&name, 5, 50).await, Ok(b"ed".to_vec()));
}

/// An offset that is negative or past the end is out of range. A negative limit is an error.
async fn a_read_outside_the_blob_is_refused(cache: Cache) {
    let name = path(&cache.upload(b"ranged").await.unwrap());
    for offset in [-1, 7] {
        assert_eq!(cache.read(&name, offset, 0).await, Err(Code::OutOfRange));
    }
    assert!(cache.read(&name, 0, -1).await.is_err());
}

/// An upload that doesn't match its digest is invalid.
async fn wrong_bytes_are_not_stored(cache: Cache) {
    for size in [10, LARGE] {
        let (right, other) = (blob(400, size), blob(401, size));
        let (digest, longer) = (digest(&right), [&right[..], b"!"].concat());
        for sent in [&other[..], &right[..size - 1], &longer[..]] {
            let written = cache.write(cache.messages(&path(&digest), sent)).await;
            assert_eq!(written, Err(Code::InvalidArgument));
            assert!(!cache.has(&digest).await);
        }
    }
}

/// Each message's offset is the sum of the data before it. Any other is an error.
async fn a_write_keeps_to_its_offsets(cache: Cache) {
    let data = blob(500, LARGE);
    for wrong in [0, 2] {
        let mut messages = cache.messages(&path(&digest(&data)), &data);
        messages[wrong].write_offset += 1;
        assert!(cache.write(messages).await.is_err());
    }
    assert!(!cache.has(&digest(&data)).await);
}

/// A resource is complete only once the client has sent `finish_write`.
async fn an_unfinished_write_is_not_stored(cache: Cache) {
    let data = blob(600, LARGE);
    for dropped in [1, 0] {
        let mut messages = cache.messages(&path(&digest(&data)), &data);
        messages.last_mut().unwrap().finish_write = false;
        messages.truncate(messages.len() - dropped);
        let _ = cache.write(messages).await;
        assert_eq!(cache.download(&digest(&data)).await, Err(Code::NotFound));
    }
}

/// Uploads of one blob may run at once or follow each other, and each reports the full size.
async fn a_present_blob_can_be_written_again(cache: Cache) {
    for data in [blob(700, 10), blob(701, LARGE)] {
        // moto can answer 500 when one object is written twice at once. Clients retry that.
        let upload = async || match cache.upload(&data).await {
            Err(Code::Unavailable) => cache.upload(&data).await,
            answer => answer,
        };
        let (first, second) = tokio::join!(upload(), upload());
        assert_eq!(first.unwrap(), second.unwrap());
        let digest = cache.upload(&data).await.unwrap();
        assert_eq!(cache.download(&digest).await, Ok(digest));
    }
}

/// `QueryWriteStatus` gives the committed size, and whether the resource is complete.
async fn a_finished_write_is_reported_complete(cache: Cache) {
    let messages = cache.messages(&path(&digest(b"queried")), b"queried");
    let request = QueryWriteStatusRequest {
        resource_name: messages[0].resource_name.clone(),
    };
    let before = answer(cache.streams().query_write_status(request.clone()).await);
    assert!(!before.is_ok_and(|status| status.complete || status.committed_size > 0));
    cache.write(messages).await.unwrap();
    let after = answer(cache.streams().query_write_status(request).await).unwrap();
    assert_eq!((after.complete, after.committed_size), (true, 7));
}

/// An action without a result is not found. `UpdateActionResult` sets the result, and returns it.
async fn a_result_round_trips_and_is_replaced(cache: Cache) {
    let action = cache.upload(b"an action").await.unwrap();
    assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
    let output = cache.upload(b"an output").await.unwrap();
    for result in [
        result_of(&[output.clone(), digest(b"")]),
        result_of(&[output]),
    ] {
        assert_eq!(cache.set_result(&action, &result).await, Ok(result.clone()));
        assert_eq!(cache.get_result(&action).await, Ok(result));
    }
}

/// Sets `result`, which must be a miss until the last of `blobs` has been uploaded.
async fn assert_needs(cache: &Cache, result: v2::ActionResult, blobs: &[Vec<u8>]) {
    let action = cache.upload(&result.encode_to_vec()).await.unwrap();
    cache.set_result(&action, &result).await.unwrap();
    for blob in blobs {
        assert_eq!(cache.get_result(&action).await, Err(Code::NotFound));
        cache.upload(blob).await.unwrap();
    }
    assert_eq!(cache.get_result(&action).await, Ok(result));
}

/// A server should return a result only while the blobs that it refers to are available.
async fn a_result_needs_its_files(cache: Cache) {
    let [file, stdout, stderr] = [800, 801, 802].map(|seed| blob(seed, 20));
    assert_needs(&cache, result_of(&[digest(&file)]), &[file]).await;
    let mut result = result_of(&[]);
    result.stdout_digest = Some(digest(&stdout));
    assert_needs(&cache, result.clone(), &[stdout]).await;
    result.stderr_digest = Some(digest(&stderr));
    assert_needs(&cache, result, &[stderr]).await;
}

fn result_with(output: v2::OutputDirectory) -> v2::ActionResult {
    let path = "out".to_owned();
    v2::ActionResult {
        output_directories: vec![v2::OutputDirectory { path, ..output }],
        ..Default::default()
    }
}

/// That includes an output directory's `Tree`, and the files at every depth of it.
async fn a_result_needs_the_files_in_its_trees(cache: Cache) {
    let [top, deep] = [900, 901].map(|seed| blob(seed, 20));
    let child = directory(&[digest(&deep)], &[]);
    // Enough files for the tree to be read in several pieces.
    let root = directory(&vec![digest(&top); 2000], &[&child]);
    // Some servers also look for each directory by its own digest.
    upload_directories(&cache, &[root.clone(), child.clone()]).await;
    let (root, children) = (Some(root), vec![child]);
    let tree = v2::Tree { root, children }.encode_to_vec();
    let result = result_with(v2::OutputDirectory {
        tree_digest: Some(digest(&tree)),
        ..Default::default()
    });
    assert_needs(&cache, result, &[tree, top, deep]).await;
}

/// An output directory may also be given as the digest of its root `Directory`.
async fn a_result_needs_what_is_below_its_root_directories(cache: Cache) {
    let file = blob(1000, 20);
    let child = directory(&[digest(&file)], &[]);
    let [root, child] = [directory(&[], &[&child]), child].map(|it| it.encode_to_vec());
    let result = result_with(v2::OutputDirectory {
        root_directory_digest: Some(digest(&root)),
        ..Default::default()
    });
    assert_needs(&cache, result, &[root, child, file]).await;
}

/// Five directories on three levels, with the root first.
fn five_directories(seed: u64) -> Vec<v2::Directory> {
    let [a, b, c] = [0, 1, 2].map(|at| directory(&[digest(&blob(seed + at, 9))], &[]));
    let middle = directory(&[], &[&a, &b]);
    vec![directory(&[], &[&middle, &c]), middle, a, b, c]
}

/// Returns the digest of the first.
async fn upload_directories(cache: &Cache, all: &[v2::Directory]) -> v2::Digest {
    for directory in all {
        cache.upload(&directory.encode_to_vec()).await.unwrap();
    }
    digest(&all[0].encode_to_vec())
}

#[track_caller]
fn assert_lists(pages: &[v2::GetTreeResponse], expected: &[v2::Directory]) {
    let listed: Vec<_> = pages.iter().flat_map(|page| &page.directories).collect();
    assert!(listed.len() == expected.len() && expected.iter().all(|it| listed.contains(&it)));
    assert_eq!(pages.last().unwrap().next_page_token, "");
}

/// `GetTree` gives every directory below the root, in any order. An absent root is not found.
async fn a_tree_has_every_directory(cache: Cache) {
    let all = five_directories(1100);
    let root = digest(&all[0].encode_to_vec());
    assert_eq!(cache.get_tree(&root, 0, "").await, Err(Code::NotFound));
    upload_directories(&cache, &all).await;
    assert_lists(&cache.get_tree(&root, 0, "").await.unwrap(), &all);
}

/// No page is longer than `page_size`, and a page's token leads to what follows it.
async fn a_tree_comes_in_pages(cache: Cache) {
    let all = five_directories(1200);
    let root = upload_directories(&cache, &all).await;
    let mut pages = vec![cache.get_tree(&root, 2, "").await.unwrap().remove(0)];
    while let Some(token) = pages.last().map(|page| page.next_page_token.clone())
        && !token.is_empty()
        && pages.len() <= all.len()
    {
        pages.push(cache.get_tree(&root, 2, &token).await.unwrap().remove(0));
    }
    assert!(pages.iter().all(|page| page.directories.len() <= 2));
    assert_lists(&pages, &all);
}

/// If part of a tree is missing, the server returns the rest.
async fn a_tree_leaves_out_what_is_missing(cache: Cache) {
    let all = five_directories(1300);
    let root = upload_directories(&cache, &all[..4]).await;
    assert_lists(&cache.get_tree(&root, 0, "").await.unwrap(), &all[..4]);
}

fn zstd_path(digest: &v2::Digest) -> String {
    path(digest).replace("blobs/", "compressed-blobs/zstd/")
}

fn compress(data: &[u8]) -> Vec<u8> {
    zstd::encode_all(data, 1).unwrap()
}

async fn offers_zstd(cache: &Cache) -> bool {
    (offered(cache).await.supported_compressors).contains(&Zstd.into())
}

/// A blob is available in every form, however it was uploaded. An offset counts plain bytes, and a
/// compressed read takes no limit.
async fn zstd_streams_round_trip(cache: Cache) {
    if !offers_zstd(&cache).await {
        return;
    }
    let data = [blob(1400, 100_000), vec![0; LARGE]].concat();
    let (digest, packed) = (digest(&data), compress(&data));
    let name = zstd_path(&digest);
    let first = cache.write(cache.messages(&name, &packed)).await;
    assert_eq!(first, Ok(packed.len() as i64));
    let again = cache.write(cache.messages(&name, &packed)).await;
    assert!(again == Ok(-1) || again == first);
    assert_eq!(cache.download(&digest).await, Ok(digest));
    for offset in [0, 140_000, data.len()] {
        let read = cache.read(&name, offset as i64, 0).await.unwrap();
        assert!(zstd::decode_all(&read[..]).unwrap() == data[offset..]);
    }
    assert_eq!(cache.read(&name, 0, 5).await, Err(Code::InvalidArgument));
}

/// A compressed upload must match its digest once it is uncompressed.
async fn zstd_uploads_are_verified(cache: Cache) {
    if !offers_zstd(&cache).await {
        return;
    }
    let data = blob(1500, 1000);
    let (name, packed) = (zstd_path(&digest(&data)), compress(&data));
    let (other, bomb) = (compress(&blob(1501, 1000)), compress(&vec![0; 8 << 20]));
    for sent in [&other[..], &bomb[..], &data[..], &packed[..500]] {
        let written = cache.write(cache.messages(&name, sent)).await;
        assert_eq!(written, Err(Code::InvalidArgument));
    }
    assert!(!cache.has(&digest(&data)).await);
}

/// A batch may use the compressors that the server lists for batches.
async fn zstd_batches_are_taken(cache: Cache) {
    let compressors = offered(&cache).await.supported_batch_update_compressors;
    if !compressors.contains(&Zstd.into()) {
        return;
    }
    let data = blob(1600, 50).repeat(100);
    let request = v2::BatchUpdateBlobsRequest {
        instance_name: cache.instance.clone(),
        requests: vec![v2::batch_update_blobs_request::Request {
            digest: Some(digest(&data)),
            data: compress(&data),
            compressor: Zstd.into(),
        }],
        ..Default::default()
    };
    answer(cache.cas().batch_update_blobs(request).await).unwrap();
    assert_eq!(cache.download(&digest(&data)).await, Ok(digest(&data)));
}

/// A request names BLAKE3 in `digest_function`, and a resource name in a segment of its own.
async fn blake3_works_in_every_call(cache: Cache) {
    if !(offered(&cache).await.digest_functions).contains(&Blake3.into()) {
        return;
    }
    let data = blob(1700, LARGE);
    let stored = v2::Digest {
        hash: blake3::hash(&data).to_string(),
        size_bytes: LARGE as i64,
    };
    let as_sha256 = cache.write(cache.messages(&path(&stored), &data)).await;
    assert_eq!(as_sha256, Err(Code::InvalidArgument));
    let name = path(&stored).replace("blobs/", "blobs/blake3/");
    cache.write(cache.messages(&name, &data)).await.unwrap();
    assert!(cache.read(&name, 0, 0).await.unwrap() == data);

    let empty = v2::Digest {
        hash: blake3::hash(b"").to_string(),
        size_bytes: 0,
    };
    let (instance_name, digest_function) = (cache.instance.clone(), Blake3.into());
    let read = v2::BatchReadBlobsRequest {
        instance_name: instance_name.clone(),
        digests: vec![stored.clone()],
        digest_function,
        ..Default::default()
    };
    let read = answer(cache.cas().batch_read_blobs(read).await).unwrap();
    assert!(read.responses[0].data == data);
    let result = result_of(&[stored.clone(), empty]);
    let update = v2::UpdateActionResultRequest {
        instance_name: instance_name.clone(),
        action_digest: Some(stored.clone()),
        action_result: Some(result.clone()),
        digest_function,
        ..Default::default()
    };
    answer(cache.actions().update_action_result(update).await).unwrap();
    let get = v2::GetActionResultRequest {
        instance_name,
        action_digest: Some(stored),
        digest_function,
        ..Default::default()
    };
    let found = answer(cache.actions().get_action_result(get).await);
    assert_eq!(found, Ok(result));
}
