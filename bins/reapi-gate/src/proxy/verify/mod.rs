//! Verifying the uploads of callers who may not write the tenant's action cache.
//!
//! The backend is assumed to check nothing, and to store whatever it is sent under the digest that
//! comes with it. Blobs can reach it in three ways, and each has a file here: in a [`batch`], in a
//! [`stream`], and [`inlined`] in an action result. In each case the backend is sent only bytes that
//! have one reading:
//!
//! - Compressed data is decompressed, since a backend that ignores the compressor would store the
//!   compressed bytes under the digest of the plain ones.
//! - A field that is given twice is refused, and an upload's unknown fields are dropped.

mod batch;
mod claim;
mod inlined;
mod stream;

pub(super) use batch::verify_batch;
pub(super) use claim::{Failure, UnverifiablePolicy};
pub(super) use inlined::verify_inlined;
pub(super) use stream::VerifiedWrite;
