//! Answers cache calls from the tenant's own store. The same code serves every kind of store. A
//! call first passes the same stages as one that goes to an upstream.

mod action_cache;
mod batch;
mod byte_stream;
mod capabilities;
mod failed;
mod outputs;
mod request;
mod session;
mod tree;

use failed::Failed;
use session::Session;

use super::aborted::CallAborted;
use super::messages::Frame;
use super::transfer::Transfer;
use crate::policy::{Code, Reason, Rpc};
use crate::store::{Origin, Store};

/// Returns the status that the caller was given.
pub(super) async fn send(
    store: &Store,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<Option<u8>, CallAborted> {
    let session = Session {
        store,
        account: transfer.account,
        origin: match transfer.is_trusted {
            true => Origin::Trusted,
            false => Origin::Layer,
        },
    };
    match answer(session, transfer, first).await {
        Ok(()) => Ok(transfer.responses.end(Code::Ok, "")),
        Err(Failed::Status(code, message)) => Ok(transfer.responses.end(code, &message)),
        Err(Failed::Mismatch(why)) => Err(Reason::DigestMismatch.because(why.to_string()).into()),
        Err(Failed::CallAborted(broken)) => Err(broken),
    }
}

/// Each call's future is boxed, so that a call takes only the memory that its own method needs.
async fn answer(
    session: Session<'_>,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<(), Failed> {
    type Unary<'a> = std::pin::Pin<Box<dyn Future<Output = Result<Frame, Failed>> + Send + 'a>>;
    if transfer.rpc == Rpc::Write {
        return Box::pin(byte_stream::write(session, transfer, first)).await;
    }
    let (request, responses) = (first.message(), &mut transfer.responses);
    let response: Unary<'_> = match transfer.rpc {
        Rpc::Read => return Box::pin(byte_stream::read(session, request, responses)).await,
        Rpc::GetTree => return Box::pin(tree::get_tree(session, request, responses)).await,
        Rpc::GetCapabilities => return Ok(responses.send(capabilities::response()?).await?),
        Rpc::FindMissingBlobs => Box::pin(batch::find_missing(session, request)),
        Rpc::BatchReadBlobs => Box::pin(batch::read(session, request)),
        Rpc::BatchUpdateBlobs => Box::pin(batch::update(session, request)),
        Rpc::QueryWriteStatus => Box::pin(byte_stream::query_write_status(session, request)),
        Rpc::GetActionResult => Box::pin(action_cache::get(session, request)),
        Rpc::UpdateActionResult => Box::pin(action_cache::update(session, request)),
        _ => {
            let message =
                "the tenant's store is only a cache; give the tenant an `execution_upstream`";
            return Err(Failed::Status(Code::Unimplemented, message.to_owned()));
        }
    };
    let response = responses.unless_cancelled(response).await??;
    Ok(responses.send(response).await?)
}
