//! The HTTP/2 stream on which a caller gets its response, and the gate's own gRPC statuses.

use std::task::{Context, Poll};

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

/// Sending fails only when the caller has left, so the methods that end a call ignore errors.
pub(crate) struct Reply {
    head: SendResponse<Bytes>,
    /// Present once the headers have been sent.
    body: Option<SendStream<Bytes>>,
}

impl Reply {
    pub(crate) fn new(head: SendResponse<Bytes>) -> Self {
        Self { head, body: None }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.body.is_some()
    }

    /// Sends the headers of a response that has messages or trailers.
    pub(super) fn begin(&mut self, head: Response<()>) -> Result<(), h2::Error> {
        self.body = Some(self.head.send_response(head, false)?);
        Ok(())
    }

    /// The stream for messages. If no headers have been sent, this sends the gate's own.
    pub(super) fn body(&mut self) -> Result<&mut SendStream<Bytes>, h2::Error> {
        match &mut self.body {
            Some(body) => Ok(body),
            empty => {
                let head = response(own_headers(HeaderMap::new()));
                Ok(empty.insert(self.head.send_response(head, false)?))
            }
        }
    }

    /// Queues a small message, without waiting for the caller to have room.
    pub(crate) fn send(&mut self, frame: Frame) {
        if let Ok(body) = self.body() {
            let _ = body.send_data(frame.into_bytes(), false);
        }
    }

    /// Ready once the caller has cancelled the call.
    pub(super) fn poll_cancelled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.body {
            Some(body) => body.poll_reset(cx).map(drop),
            None => self.head.poll_reset(cx).map(drop),
        }
    }

    /// Waits until the caller cancels the call.
    pub(crate) async fn cancelled(&mut self) {
        std::future::poll_fn(|cx| self.poll_cancelled(cx)).await;
    }

    pub(crate) fn refuse(&mut self, refusal: &Refusal) {
        match &mut self.body {
            // Trailers would queue behind the data that must be freed, and a reset drops that data.
            // gRPC clients report this reset code as RESOURCE_EXHAUSTED.
            Some(body) if refusal.reason == Reason::Overloaded => {
                body.send_reset(h2::Reason::ENHANCE_YOUR_CALM)
            }
            _ => self.end(refusal.reason.code(), &refusal.message),
        }
    }

    /// Ends the call with a status of the gate's own, whether or not the response has begun.
    pub(crate) fn end(&mut self, code: Code, message: &str) {
        let mut status = HeaderMap::new();
        status.insert(STATUS, (code as u16).into());
        if !message.is_empty()
            && let Ok(message) = utf8_percent_encode(message, ESCAPED).to_string().try_into()
        {
            status.insert("grpc-message", message);
        }
        let _ = self.end_with(match self.has_begun() {
            true => status,
            false => own_headers(status),
        });
    }

    /// Ends the call with `trailers`. If the response hasn't begun, they are its only headers.
    pub(super) fn end_with(&mut self, trailers: HeaderMap) -> Result<(), h2::Error> {
        match &mut self.body {
            Some(body) => body.send_trailers(trailers),
            None => self.head.send_response(response(trailers), true).map(drop),
        }
    }
}

fn own_headers(mut headers: HeaderMap) -> HeaderMap {
    headers.insert(CONTENT_TYPE, GRPC);
    headers.insert(ACCEPT_ENCODING, IDENTITY);
    headers
}

fn response(headers: HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    response
}
