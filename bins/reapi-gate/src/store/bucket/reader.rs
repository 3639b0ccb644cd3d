//! Reading one object from a bucket.

use std::ops::Range;

use bytes::Bytes;
use reqwest::Response;

use super::client::{Client, broken};
use super::damaged::DamagedBlobs;
use crate::digest::{Compressor, Digest, Verifier};
use crate::store::failure::Failure;

/// Others can write to a bucket, so a blob is checked against its digest as it is read. The whole
/// object is fetched even for a part of it, and the last piece is kept back until the check passes.
pub(in crate::store) struct Reader<'a> {
    pub(super) client: &'a Client,
    pub(super) response: Response,
    /// Absent for an action result, which has no digest of its own.
    pub(super) check: Option<Check<'a>>,
}

pub(super) struct Check<'a> {
    digest: Digest,
    damaged: &'a DamagedBlobs,
    /// `None` once the whole blob has been verified.
    verifier: Option<Verifier>,
    wanted: Range<u64>,
    received: u64,
    last_piece: Option<Bytes>,
}

impl Reader<'_> {
    pub(in crate::store) async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let chunk = self.client.in_time(self.response.chunk()).await?;
            let piece = match (chunk.map_err(broken)?, &mut self.check) {
                (chunk, None) => return Ok(chunk),
                (None, Some(check)) => return check.finish(),
                (Some(chunk), Some(check)) => check.take(&chunk)?,
            };
            if piece.is_some() {
                return Ok(piece);
            }
        }
    }
}

impl<'a> Check<'a> {
    pub(super) fn new(digest: Digest, wanted: Range<u64>, damaged: &'a DamagedBlobs) -> Self {
        Self {
            digest,
            damaged,
            verifier: Some(Verifier::new(digest, Compressor::Identity)),
            wanted: wanted.start..wanted.end.min(digest.size),
            received: 0,
            last_piece: None,
        }
    }

    /// The part of `chunk` that may be handed out now.
    fn take(&mut self, chunk: &Bytes) -> Result<Option<Bytes>, Failure> {
        let mut rest = &chunk[..];
        while let Some(verifier) = &mut self.verifier {
            match verifier.step(&mut rest) {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return Err(self.fail()),
            }
        }
        let start = self.received;
        self.received += chunk.len() as u64;
        let offset = |at: u64| (at.clamp(start, self.received) - start) as usize;
        let piece = chunk.slice(offset(self.wanted.start)..offset(self.wanted.end));
        if piece.is_empty() {
            Ok(None)
        } else if self.received >= self.wanted.end {
            self.last_piece = Some(piece);
            Ok(None)
        } else {
            Ok(Some(piece))
        }
    }

    fn finish(&mut self) -> Result<Option<Bytes>, Failure> {
        match self.verifier.take().map(|mut verifier| verifier.finish()) {
            Some(Err(_)) => Err(self.fail()),
            _ => Ok(self.last_piece.take()),
        }
    }

    fn fail(&mut self) -> Failure {
        self.last_piece = None;
        self.damaged.insert(self.digest);
        Failure::Damaged
    }
}
