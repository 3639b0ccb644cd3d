//! The gate's own answers, as gRPC statuses.

use bytes::Bytes;
use h2::SendStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::messages::Frame;
use crate::net::grpc::{ACCEPT_ENCODING, GRPC, IDENTITY, STATUS};
use crate::policy::{Code, Reason, Refusal};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// The way back to a caller. One that has left can't be told anything.
pub(crate) struct Reply {
    pub(super) head: SendResponse<Bytes>,
    /// Present once the headers have gone.
    pub(super) body: Option<SendStream<Bytes>>,
}

impl Reply {
    pub(crate) fn new(head: SendResponse<Bytes>) -> Self {
        Self { head, body: None }
    }

    /// Sends a message of the gate's own.
    pub(crate) fn send(&mut self, frame: Frame) {
        if self.body.is_none() {
            self.body = self
                .head
                .send_response(response(HeaderMap::new()), false)
                .ok();
        }
        if let Some(body) = &mut self.body {
            let _ = body.send_data(frame.into_bytes(), false);
        }
    }

    /// Ends when the caller cancels a call whose response has begun.
    pub(crate) async fn cancelled(&mut self) {
        if let Some(body) = &mut self.body {
            let _ = std::future::poll_fn(|cx| body.poll_reset(cx)).await;
        }
    }

    pub(crate) fn refuse(&mut self, refusal: &Refusal) {
        match &mut self.body {
            // A status would queue behind the data that is to be freed. gRPC reads this code as
            // RESOURCE_EXHAUSTED.
            Some(body) if refusal.reason == Reason::Overloaded => {
                body.send_reset(h2::Reason::ENHANCE_YOUR_CALM)
            }
            _ => self.end(refusal.reason.code(), &refusal.message),
        }
    }

    /// Ends the call, however far the response has come.
    pub(crate) fn end(&mut self, code: Code, message: &str) {
        let mut status = HeaderMap::new();
        status.insert(STATUS, (code as u16).into());
        if !message.is_empty()
            && let Ok(message) = utf8_percent_encode(message, ESCAPED).to_string().try_into()
        {
            status.insert("grpc-message", message);
        }
        let _ = match &mut self.body {
            Some(body) => body.send_trailers(status),
            None => self.head.send_response(response(status), true).map(drop),
        };
    }
}

fn response(mut headers: HeaderMap) -> Response<()> {
    headers.insert(CONTENT_TYPE, GRPC);
    headers.insert(ACCEPT_ENCODING, IDENTITY);
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    response
}
