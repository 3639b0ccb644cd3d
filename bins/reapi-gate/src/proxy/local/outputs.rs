//! The blobs that an `ActionResult` refers to, and whether they all exist.

use prost::encoding::{WireType, decode_key, decode_varint};

use super::failed::Failed;
use super::request::{self, each_value};
use super::session::{MAX_MESSAGE_BYTES, Session};
use super::tree::{NODE_DIGEST, Walk};
use crate::base::yield_to_ready_tasks;
use crate::digest::{Digest, Function};
use crate::proxy::limits::Charge;
use crate::proxy::wire::Malformed;

// Field numbers of `ActionResult`.
const OUTPUT_FILES: u32 = 2;
const OUTPUT_DIRECTORIES: u32 = 3;
/// Standard output and standard error: the inlined bytes, and the digest.
const STREAMS: [(u32, u32); 2] = [(5, 6), (7, 8)];
// Of `OutputFile`.
const FILE_DIGEST: u32 = 2;
const FILE_CONTENTS: u32 = 5;
// Of `OutputDirectory`.
const TREE_DIGEST: u32 = 3;
const ROOT_DIGEST: u32 = 5;
/// Field numbers of `Directory`.
const FILES: u32 = 1;

/// The files of large trees are looked up about this many at a time.
const FILES_PER_LOOKUP: usize = 4096;
/// The largest size of a protobuf field's header, which holds its number and its length.
const MAX_HEADER_BYTES: usize = 20;

#[derive(Default)]
pub(super) struct Outputs<'a> {
    /// Files, standard output and standard error.
    files: Vec<Digest>,
    /// Those of `files` whose bytes are also in the result.
    pub(super) inlined: Vec<(Digest, &'a [u8])>,
    /// Directories that are stored as one `Tree` blob.
    trees: Vec<Digest>,
    /// Directories that are stored as a `Directory` blob for each level.
    roots: Vec<Digest>,
}

impl<'a> Outputs<'a> {
    pub(super) fn of(function: Function, result: &'a [u8]) -> Result<Self, Failed> {
        let mut outputs = Self::default();
        let undigested = || Failed::invalid("an output of the result has no digest");
        each_value(result, OUTPUT_FILES, |file| {
            let digest = request::digest(function, file, FILE_DIGEST)?.ok_or_else(undigested)?;
            outputs.add_file(digest, request::bytes(file, FILE_CONTENTS)?);
            Ok(())
        })?;
        for (contents, digest) in STREAMS {
            if let Some(digest) = request::digest(function, result, digest)? {
                outputs.add_file(digest, request::bytes(result, contents)?);
            }
        }
        each_value(result, OUTPUT_DIRECTORIES, |directory| {
            let tree = request::digest(function, directory, TREE_DIGEST)?;
            let root = request::digest(function, directory, ROOT_DIGEST)?;
            outputs.trees.extend(tree);
            outputs.roots.extend(root);
            tree.or(root).map(drop).ok_or_else(undigested)
        })?;
        Ok(outputs)
    }

    fn add_file(&mut self, digest: Digest, contents: &'a [u8]) {
        self.files.push(digest);
        if !contents.is_empty() {
            self.inlined.push((digest, contents));
        }
    }

    /// Fails with `NOT_FOUND` unless every blob exists, those inside directories included. That
    /// counts as a use of each.
    pub(super) async fn require_all(self, session: Session<'_>) -> Result<(), Failed> {
        let mut files = Files {
            session,
            unchecked: self.files,
            charge: session.account.charge(0)?,
        };
        for tree in distinct(self.trees) {
            Box::pin(files.add_tree(tree)).await?;
        }
        for root in distinct(self.roots) {
            let mut walk = Walk::new(session, root)?;
            while let Some(directory) = Box::pin(walk.next()).await? {
                files.add_directory(root.function, &directory.ok_or_else(incomplete)?)?;
                files.check_if_many().await?;
            }
        }
        files.check().await
    }
}

/// Collects the digests of files, and looks them up in batches.
struct Files<'a> {
    session: Session<'a>,
    unchecked: Vec<Digest>,
    /// The memory charge for the digests that directories have added to `unchecked`.
    charge: Charge,
}

impl Files<'_> {
    /// A `Tree` can be very large, so it is read one `Directory` at a time.
    async fn add_tree(&mut self, tree: Digest) -> Result<(), Failed> {
        let Session { store, origin, .. } = self.session;
        let download = store.read_blob(tree, 0..u64::MAX, origin).await?;
        let mut download = download.ok_or_else(incomplete)?;
        let mut unparsed = Vec::new();
        let mut _buffer = None;
        while let Some(piece) = download.next().await? {
            _buffer = Some(self.session.account.charge(unparsed.len() + piece.len())?);
            unparsed.extend_from_slice(&piece);
            let mut rest = &unparsed[..];
            while let Some(directory) = take_field(&mut rest)? {
                self.add_directory(tree.function, directory)?;
            }
            unparsed.drain(..unparsed.len() - rest.len());
            self.check_if_many().await?;
            // Reading a cached file never waits, so nothing else here lets other calls run.
            yield_to_ready_tasks().await;
        }
        match unparsed.is_empty() {
            true => Ok(()),
            false => Err(Malformed.into()),
        }
    }

    fn add_directory(&mut self, function: Function, directory: &[u8]) -> Result<(), Failed> {
        self.charge.grow(directory.len())?;
        each_value(directory, FILES, |file| {
            (self.unchecked).push(request::required_digest(function, file, NODE_DIGEST)?);
            Ok(())
        })
    }

    async fn check_if_many(&mut self) -> Result<(), Failed> {
        match self.unchecked.len() < FILES_PER_LOOKUP {
            true => Ok(()),
            false => self.check().await,
        }
    }

    async fn check(&mut self) -> Result<(), Failed> {
        let digests = distinct(std::mem::take(&mut self.unchecked));
        let Session { store, origin, .. } = self.session;
        let missing = store.missing(digests, origin).await?;
        self.charge = self.session.account.charge(0)?;
        missing.is_empty().then_some(()).ok_or_else(incomplete)
    }
}

fn distinct(mut digests: Vec<Digest>) -> Vec<Digest> {
    digests.sort_unstable_by_key(|digest| (digest.hash, digest.size));
    digests.dedup();
    digests
}

/// Takes the first field of a `Tree` from `bytes`, if all of it has arrived. Each is a `Directory`.
fn take_field<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
    let mut rest = *bytes;
    match (decode_key(&mut rest), decode_varint(&mut rest)) {
        (Ok((_, WireType::LengthDelimited)), Ok(length)) if length <= MAX_MESSAGE_BYTES as u64 => {
            let field = rest.split_off(..length as usize);
            Ok(field.inspect(|_| *bytes = rest))
        }
        _ if bytes.len() < MAX_HEADER_BYTES => Ok(None),
        _ => Err(Malformed),
    }
}

fn incomplete() -> Failed {
    Failed::not_found("an output of the action's result is no longer in the store")
}
