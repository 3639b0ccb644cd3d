//! `GetActionResult` and `UpdateActionResult`. A result is kept as it was sent, so fields that are
//! newer than the gate survive.

use super::failed::Failed;
use super::outputs::Outputs;
use super::request;
use super::session::{MAX_MESSAGE_BYTES, Session};
use crate::digest::Compressor;
use crate::policy::Code;
use crate::proxy::messages::Frame;
use crate::proxy::wire::put_number;

// Field numbers of the two requests.
const ACTION: u32 = 2;
const RESULT: u32 = 3;
const UPDATE_FUNCTION: u32 = 5;
const GET_FUNCTION: u32 = 6;
/// Field numbers of `ActionResult`.
const EXIT_CODE: u32 = 4;

/// Answers `GetActionResult`. A result is a hit only while all of its outputs exist.
pub(super) async fn get(session: Session<'_>, request: &[u8]) -> Result<Frame, Failed> {
    let function = request::function(request, GET_FUNCTION)?;
    let action = request::required_digest(function, request, ACTION)?;
    let download = session.store.read_result(action, session.origin).await?;
    // Treat an empty object as a miss. The gate never stores one, but a WebDAV server that crashes
    // can leave one behind.
    let result = (session.collect(download).await?).filter(|result| !result.is_empty());
    let result = result.ok_or_else(|| Failed::not_found("no result for this action"))?;
    let _digests = session.account.charge(result.len())?;
    let checked = match Outputs::of(function, &result) {
        Ok(outputs) => outputs.require_all(session).await,
        Err(failed) => Err(failed),
    };
    match checked {
        Ok(()) => Ok(Frame::of(&result)?),
        Err(Failed::Status(Code::InvalidArgument, _)) => Err(Failed::not_found(
            "the action's result, or a directory in it, is damaged",
        )),
        Err(failed) => Err(failed),
    }
}

/// Answers `UpdateActionResult`. The outputs may be uploaded later. Inlined outputs are stored as
/// blobs too, since a client may fetch them by their digests.
pub(super) async fn update(session: Session<'_>, request: &[u8]) -> Result<Frame, Failed> {
    let function = request::function(request, UPDATE_FUNCTION)?;
    let action = request::required_digest(function, request, ACTION)?;
    let _copies = session.account.charge(2 * request.len())?;
    let result = result_in(request)?;
    for (digest, contents) in Outputs::of(function, &result)?.inlined {
        (session.write_blob(digest, Compressor::Identity, contents)).await?;
    }
    (session.store.write_result(action, &result, session.origin)).await?;
    Ok(Frame::of(&result)?)
}

fn result_in(request: &[u8]) -> Result<Vec<u8>, Failed> {
    // If the field comes twice, protobuf merges the two, which is the same as joining their bytes.
    let mut joined: Option<Vec<u8>> = None;
    request::each_value(request, RESULT, |part| {
        joined.get_or_insert_default().extend_from_slice(part);
        Ok(())
    })?;
    let mut result = joined.ok_or_else(|| Failed::invalid("the request has no result"))?;
    if result.len() > MAX_MESSAGE_BYTES {
        return Err(Failed::invalid("the store takes no result over 64 MiB"));
    }
    if result.is_empty() {
        // Encode the default exit code explicitly. The result means the same, and can't be mistaken
        // for a stored object that has lost its bytes.
        put_number(&mut result, EXIT_CODE, 0);
    }
    Ok(result)
}
