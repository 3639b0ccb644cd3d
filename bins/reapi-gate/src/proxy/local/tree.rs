//! Walking a tree of `Directory` blobs, and `GetTree`.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;

use super::failed::Failed;
use super::request::{self, each_value};
use super::session::{BLOBS_AT_ONCE, Session};
use crate::base::yield_to_ready_tasks;
use crate::digest::Digest;
use crate::proxy::limits::Charge;
use crate::proxy::messages::Frame;
use crate::proxy::responses::Responses;
use crate::proxy::wire::put_bytes;

// Field numbers of `GetTreeRequest`.
const ROOT: u32 = 2;
const PAGE_SIZE: u32 = 3;
const PAGE_TOKEN: u32 = 4;
const FUNCTION: u32 = 5;
// Of `GetTreeResponse`.
const PAGE_DIRECTORIES: u32 = 1;
const NEXT_PAGE_TOKEN: u32 = 2;
/// Field numbers of `Directory`.
const DIRECTORIES: u32 = 2;
/// Field numbers of `DirectoryNode` and `FileNode`.
pub(super) const NODE_DIGEST: u32 = 2;

/// The limit on the size of a page, and on the directories that are read ahead. A single larger
/// directory may exceed it.
const PAGE_BYTES: usize = 1 << 20;
/// The memory that remembering one directory takes.
const SEEN_BYTES: usize = 256;

/// Visits each distinct directory below a root once, breadth first.
pub(super) struct Walk<'a> {
    session: Session<'a>,
    unread: VecDeque<Digest>,
    read: VecDeque<(Digest, Option<Bytes>)>,
    seen: HashSet<Digest>,
    charge: Charge,
}

impl<'a> Walk<'a> {
    pub(super) fn new(session: Session<'a>, root: Digest) -> Result<Self, Failed> {
        Ok(Self {
            session,
            unread: [root].into(),
            read: VecDeque::new(),
            seen: [root].into(),
            charge: session.account.charge(SEEN_BYTES)?,
        })
    }

    /// The next serialized `Directory`. The inner `None` stands for one that is missing.
    pub(super) async fn next(&mut self) -> Result<Option<Option<Bytes>>, Failed> {
        if self.read.is_empty() {
            self.read_ahead().await?;
        }
        let Some((digest, directory)) = self.read.pop_front() else {
            return Ok(None);
        };
        let message = directory.as_deref().unwrap_or_default();
        each_value(message, DIRECTORIES, |node| {
            let child = request::required_digest(digest.function, node, NODE_DIGEST)?;
            if self.seen.insert(child) {
                self.charge.grow(SEEN_BYTES)?;
                self.unread.push_back(child);
            }
            Ok(())
        })?;
        Ok(Some(directory))
    }

    async fn read_ahead(&mut self) -> Result<(), Failed> {
        let (mut digests, mut bytes) = (Vec::new(), 0);
        while digests.len() < BLOBS_AT_ONCE
            && bytes < PAGE_BYTES as u64
            && let Some(digest) = self.unread.pop_front()
        {
            bytes += digest.size;
            digests.push(digest);
        }
        let directories = self.session.read_blobs(&digests).await?;
        self.read.extend(digests.into_iter().zip(directories));
        yield_to_ready_tasks().await;
        Ok(())
    }
}

/// Streams every page from the requested one on. A page's token is the number of directories before it.
pub(super) async fn get_tree(
    session: Session<'_>,
    request: &[u8],
    responses: &mut Responses<'_, '_>,
) -> Result<(), Failed> {
    let function = request::function(request, FUNCTION)?;
    let root = request::required_digest(function, request, ROOT)?;
    let page_size = match request::number(request, PAGE_SIZE)? as i64 {
        0 => u64::MAX,
        size @ 1.. => size as u64,
        _ => return Err(Failed::invalid("the page size can't be negative")),
    };
    let mut page_start: u64 = match request::bytes(request, PAGE_TOKEN)? {
        [] => 0,
        token => (String::from_utf8_lossy(token).parse())
            .map_err(|_| Failed::invalid("the page token is not one that the store gave"))?,
    };

    let _page = session.account.charge(PAGE_BYTES)?;
    let (mut walk, mut page, mut count) = (Walk::new(session, root)?, Vec::new(), 0);
    while let Some(directory) = responses.unless_cancelled(walk.next()).await?? {
        let directory = match directory {
            Some(directory) => directory,
            None if count == 0 => return Err(Failed::not_found(format!("no directory {root}"))),
            None => continue,
        };
        if count >= page_start {
            let is_full =
                count - page_start == page_size || page.len() + directory.len() > PAGE_BYTES;
            if is_full && !page.is_empty() {
                put_bytes(&mut page, NEXT_PAGE_TOKEN, count.to_string().as_bytes());
                responses.send(Frame::of(&page)?).await?;
                (page, page_start) = (Vec::new(), count);
            }
            put_bytes(&mut page, PAGE_DIRECTORIES, &directory);
        }
        count += 1;
    }
    Ok(responses.send(Frame::of(&page)?).await?)
}
