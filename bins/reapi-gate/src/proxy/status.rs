//! The gate's own answers, as gRPC statuses.

use bytes::Bytes;
use h2::SendStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::net::grpc::{ACCEPT_ENCODING, GRPC, IDENTITY};
use crate::policy::Refusal;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// The way back to a caller.
pub(super) struct Reply {
    pub(super) head: SendResponse<Bytes>,
    /// Present once the headers have gone.
    pub(super) body: Option<SendStream<Bytes>>,
}

impl Reply {
    /// Ends the call with `refusal`, however far the response has come. A caller that has left
    /// can't be told.
    pub(super) fn refuse(&mut self, refusal: &Refusal) {
        let mut status = HeaderMap::new();
        status.insert("grpc-status", (refusal.reason.code() as u16).into());
        if let Ok(message) = utf8_percent_encode(&refusal.message, ESCAPED)
            .to_string()
            .try_into()
        {
            status.insert("grpc-message", message);
        }
        if let Some(body) = &mut self.body {
            let _ = body.send_trailers(status);
        } else {
            status.insert(CONTENT_TYPE, GRPC);
            status.insert(ACCEPT_ENCODING, IDENTITY);
            let mut response = Response::new(());
            *response.headers_mut() = status;
            let _ = self.head.send_response(response, true);
        }
    }
}
