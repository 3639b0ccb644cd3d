//! A random action with all of its inputs, so that a backend that inspects actions accepts it.

use aws_lc_rs::digest::{SHA256, digest};
use hallpass_core::Result;
use hallpass_core::internal::random;

use crate::proxy::wire::{put_bytes, put_number};

/// Each method returns an encoded request without its instance name.
pub(super) struct Sample {
    /// An input file, its `Directory`, the `Command`, and last the `Action`.
    blobs: [Vec<u8>; 4],
}

impl Sample {
    pub(super) fn new() -> Result<Self> {
        let input = format!("reapi-gate probe {}", random::secret()?.expose()).into_bytes();
        let root = field(
            1,
            &[field(1, b"probe"), field(2, &digest_of(&input))].concat(),
        );
        let command = [field(1, b"echo"), field(1, &input)].concat();
        let action = [field(1, &digest_of(&command)), field(2, &digest_of(&root))].concat();
        Ok(Self {
            blobs: [input, root, command, action],
        })
    }

    /// A `FindMissingBlobsRequest` or a `GetActionResultRequest`, for the action.
    pub(super) fn lookup(&self) -> Vec<u8> {
        let [.., action] = &self.blobs;
        field(2, &digest_of(action))
    }

    /// A `BatchUpdateBlobsRequest`.
    pub(super) fn upload(&self) -> Vec<u8> {
        let entry =
            |blob: &Vec<u8>| field(2, &[field(1, &digest_of(blob)), field(2, blob)].concat());
        self.blobs.iter().flat_map(entry).collect()
    }

    /// A `BatchUpdateBlobsRequest` with the action's digest, and other bytes of the same length.
    pub(super) fn wrong_upload(&self) -> Vec<u8> {
        let [.., action] = &self.blobs;
        let wrong = vec![b'x'; action.len()];
        field(
            2,
            &[field(1, &digest_of(action)), field(2, &wrong)].concat(),
        )
    }

    /// An `UpdateActionResultRequest` whose result has a worker's name and no outputs. Backends
    /// hide a result whose outputs they lack, which would keep the probe from noticing a shared
    /// action cache.
    pub(super) fn result(&self) -> Vec<u8> {
        let result = field(9, &field(1, b"reapi-gate probe"));
        [self.lookup(), field(3, &result)].concat()
    }
}

fn digest_of(blob: &[u8]) -> Vec<u8> {
    let mut message = field(1, hex::encode(digest(&SHA256, blob)).as_bytes());
    put_number(&mut message, 2, blob.len() as u64);
    message
}

fn field(number: u32, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, number, bytes);
    out
}
