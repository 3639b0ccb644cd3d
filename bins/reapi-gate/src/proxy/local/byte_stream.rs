//! ByteStream's `Read`, `Write` and `QueryWriteStatus`. A blob passes through a piece at a time.

use std::io::Write as _;

use bytes::Bytes;

use super::failed::Failed;
use super::request::{self, invalid_digest};
use super::session::Session;
use crate::base::yield_to_ready_tasks;
use crate::digest::{Compressor, Digest};
use crate::policy::Code;
use crate::proxy::messages::Frame;
use crate::proxy::resource::Resource;
use crate::proxy::responses::Responses;
use crate::proxy::transfer::Transfer;
use crate::proxy::wire::{self, put_bytes, put_number};
use crate::store::{Failure, Origin, transfer_memory};

// Field numbers of `ReadRequest` and `WriteRequest`.
const OFFSET: u32 = 2;
const READ_LIMIT: u32 = 3;
const FINISH_WRITE: u32 = 3;
/// Field numbers of `WriteRequest` and `ReadResponse`.
const DATA: u32 = 10;
// Of `WriteResponse` and `QueryWriteStatusResponse`.
const COMMITTED_SIZE: u32 = 1;
const COMPLETE: u32 = 2;

/// The fastest level, since a blob is compressed again for each download.
const ZSTD_LEVEL: i32 = 1;
/// The memory that a zstd encoder uses at that level.
const ZSTD_MEMORY: usize = 1536 << 10;
/// A smaller piece is copied into its message. A larger one is sent after the message's header.
const COPIED_BYTES: usize = 16 << 10;

fn blob_named(request: &[u8], is_upload: bool) -> Result<(Digest, Compressor), Failed> {
    let resource = Resource::parse(wire::name(request)?, is_upload);
    let resource = resource.ok_or_else(|| Failed::invalid("the resource name is malformed"))?;
    let unknown = || Failed::invalid("the only compressor is zstd");
    Ok((
        resource.digest().ok_or_else(invalid_digest)?,
        resource.compressor().ok_or_else(unknown)?,
    ))
}

pub(super) async fn read(
    session: Session<'_>,
    request: &[u8],
    responses: &mut Responses<'_, '_>,
) -> Result<(), Failed> {
    let (digest, compressor) = blob_named(request, false)?;
    let is_compressed = compressor == Compressor::Zstd;
    let offset = request::number(request, OFFSET)?;
    if offset > digest.size {
        let message = "the offset is outside the blob".to_owned();
        return Err(Failed::Status(Code::OutOfRange, message));
    }
    let end = match request::number(request, READ_LIMIT)? as i64 {
        0 => digest.size,
        limit @ 1.. if !is_compressed => offset.saturating_add(limit as u64),
        _ => {
            let message = "the limit can't be negative, and must be 0 for a compressed read";
            return Err(Failed::invalid(message));
        }
    };

    let memory = transfer_memory(digest.size) + usize::from(is_compressed) * ZSTD_MEMORY;
    let _buffers = session.account.charge(memory)?;
    let download = session.store.read_blob(digest, offset..end, session.origin);
    let download = responses.unless_cancelled(download).await??;
    let mut download = download.ok_or_else(|| Failed::not_found(format!("no blob {digest}")))?;
    let encoder = is_compressed.then(|| zstd::Encoder::new(Vec::new(), ZSTD_LEVEL));
    let mut encoder = encoder.transpose().map_err(Failure::from)?;
    while let Some(mut piece) = responses.unless_cancelled(download.next()).await?? {
        let is_large = piece.len() >= COPIED_BYTES;
        if let Some(encoder) = &mut encoder {
            encoder.write_all(&piece).map_err(Failure::from)?;
            piece = std::mem::take(encoder.get_mut()).into();
        }
        send_data(session, responses, piece).await?;
        if is_large {
            yield_to_ready_tasks().await;
        }
    }
    if let Some(encoder) = encoder {
        let rest = encoder.finish().map_err(Failure::from)?;
        send_data(session, responses, rest.into()).await?;
    }
    Ok(())
}

/// Sends `data` as one `ReadResponse`.
async fn send_data(
    session: Session<'_>,
    responses: &mut Responses<'_, '_>,
    data: Bytes,
) -> Result<(), Failed> {
    if data.len() >= COPIED_BYTES {
        // gRPC's prefix is a flag for compression and the message's length.
        let mut header = vec![0; 5];
        wire::put_length(&mut header, DATA, data.len() as u64);
        let length = (header.len() - 5 + data.len()) as u32;
        header[1..5].copy_from_slice(&length.to_be_bytes());
        let data = session.account.charge(data.len())?.attach(data);
        responses.send_bytes(header.into()).await?;
        responses.send_bytes(data).await?;
    } else if !data.is_empty() {
        let message = Frame::build(data.len() + 8, |out| {
            put_bytes(out, DATA, &data);
            Ok(())
        })?;
        responses.send(message).await?;
    }
    Ok(())
}

/// Answers `Write`. An interrupted upload is discarded and can't be resumed, so every upload starts
/// at offset 0.
pub(super) async fn write(
    session: Session<'_>,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<(), Failed> {
    let Session { store, origin, .. } = session;
    let requests = &mut transfer.requests;
    let (digest, compressor) = blob_named(first.message(), true)?;
    let is_last = |frame: &Frame| request::number(frame.message(), FINISH_WRITE).map(|n| n != 0);

    // A trusted caller need not send the rest of a blob that is present. An untrusted caller's
    // upload is read to its end, so that an attempt to replace a blob is refused and audited.
    let may_end_early = origin == Origin::Trusted && !is_last(&first)?;
    let committed = if may_end_early && requests.during(store.contains(digest, origin)).await?? {
        match compressor {
            Compressor::Identity => digest.size,
            Compressor::Zstd => -1_i64 as u64,
        }
    } else {
        let upload = session.start_upload(digest, compressor);
        let mut upload = requests.during(upload).await??;
        let (mut frame, mut received) = (first, 0);
        loop {
            if request::number(frame.message(), OFFSET)? != received {
                return Err(Failed::invalid(format!(
                    "the upload stands at offset {received}; continue from there"
                )));
            }
            let data = request::bytes(frame.message(), DATA)?;
            received += data.len() as u64;
            requests.during(upload.write(data)).await??;
            if is_last(&frame)? {
                break;
            }
            drop(frame);
            let unfinished = || Failed::invalid("the upload ended without `finish_write`");
            frame = requests.next_message().await?.ok_or_else(unfinished)?;
        }
        requests.during(upload.finish()).await??;
        received
    };
    let response = Frame::build(12, |out| {
        put_number(out, COMMITTED_SIZE, committed);
        Ok(())
    })?;
    Ok(transfer.responses.send(response).await?)
}

pub(super) async fn query_write_status(
    session: Session<'_>,
    request: &[u8],
) -> Result<Frame, Failed> {
    let (digest, _) = blob_named(request, true)?;
    let is_complete = session.store.contains(digest, session.origin).await?;
    Ok(Frame::build(16, |out| {
        if is_complete {
            put_number(out, COMMITTED_SIZE, digest.size);
            put_number(out, COMPLETE, 1);
        }
        Ok(())
    })?)
}
