//! A gRPC client that sends exactly the bytes and headers that it is given.

use std::future::poll_fn;

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, Request};
use tonic::Code;

use super::Io;
use super::rpc::Rpc;

#[derive(Clone)]
pub struct Client {
    sender: SendRequest<Bytes>,
    headers: HeaderMap,
}

/// A call whose request is still open.
pub struct Call {
    pub request: SendStream<Bytes>,
    pub response: ResponseFuture,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Code,
    pub message: String,
    pub messages: Vec<Vec<u8>>,
    /// Headers and trailers.
    pub metadata: HeaderMap,
}

pub fn frame(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// Takes the whole messages from the front of `bytes`.
pub(super) fn take_messages(bytes: &mut Vec<u8>) -> Vec<Vec<u8>> {
    let (mut messages, mut rest) = (Vec::new(), &bytes[..]);
    while let Some((&[_, length @ ..], after)) = rest.split_first_chunk::<5>()
        && let Some((message, after)) = after.split_at_checked(u32::from_be_bytes(length) as usize)
    {
        messages.push(message.to_vec());
        rest = after;
    }
    bytes.drain(..bytes.len() - rest.len());
    messages
}

/// Sends `bytes` no faster than the other side takes them.
pub(super) async fn send_paced(stream: &mut SendStream<Bytes>, mut bytes: Bytes) -> Option<()> {
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
        }
        stream
            .send_data(bytes.split_to(bytes.len().min(stream.capacity())), false)
            .ok()?;
    }
    Some(())
}

impl Client {
    pub async fn over(io: impl Io + 'static) -> Self {
        let (sender, connection) = h2::client::Builder::new()
            .initial_connection_window_size(1 << 30)
            .handshake(io)
            .await
            .unwrap();
        tokio::spawn(connection);
        Self {
            sender,
            headers: HeaderMap::new(),
        }
        .with("content-type", "application/grpc")
        .with("te", "trailers")
    }

    /// The same connection, with `name` set on each call.
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.insert(name, value.parse().unwrap());
        client
    }

    /// The same connection, with one more `name` on each call.
    pub fn and(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.append(name, value.parse().unwrap());
        client
    }

    pub fn bearing(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub async fn try_open(&self, path: &str) -> Result<Call, h2::Error> {
        let mut request = Request::post(format!("http://localhost{path}"))
            .body(())
            .unwrap();
        *request.headers_mut() = self.headers.clone();
        let (response, request) = self
            .sender
            .clone()
            .ready()
            .await?
            .send_request(request, false)?;
        Ok(Call { request, response })
    }

    pub async fn open(&self, path: &str) -> Call {
        self.try_open(path).await.unwrap()
    }

    /// Sends `body` as the whole request.
    pub async fn raw(&self, path: &str, body: Vec<u8>) -> Outcome {
        let mut call = self.open(path).await;
        let _ = call.request.send_data(body.into(), true);
        call.outcome().await
    }

    pub async fn send(&self, rpc: Rpc, message: &[u8]) -> Outcome {
        self.raw(&rpc.path(), frame(message)).await
    }

    /// An ordinary call of `rpc` on `name`, an instance or an operation.
    pub async fn call(&self, rpc: Rpc, name: &str) -> Outcome {
        self.send(rpc, &rpc.request(name)).await
    }

    /// The status of a small read on `instance`.
    pub async fn read(&self, instance: &str) -> Code {
        self.call(super::rpc::FIND_MISSING, instance).await.code
    }
}

impl Call {
    pub async fn send(&mut self, message: &[u8]) -> Option<()> {
        send_paced(&mut self.request, frame(message).into()).await
    }

    pub fn finish(&mut self) {
        self.request.send_data(Bytes::new(), true).unwrap();
    }

    pub async fn outcome(mut self) -> Outcome {
        let (head, mut body) = (&mut self.response).await.unwrap().into_parts();
        let (mut metadata, mut bytes) = (head.headers, Vec::new());
        if !metadata.contains_key("grpc-status") {
            while let Some(chunk) = body.data().await {
                let chunk = chunk.unwrap();
                body.flow_control().release_capacity(chunk.len()).unwrap();
                bytes.extend_from_slice(&chunk);
            }
            metadata.extend(body.trailers().await.unwrap().unwrap());
        }
        let status = tonic::Status::from_header_map(&metadata).unwrap();
        Outcome {
            code: status.code(),
            message: status.message().to_owned(),
            messages: take_messages(&mut bytes),
            metadata,
        }
    }
}

impl Outcome {
    /// The last message of a call that succeeded.
    #[track_caller]
    pub fn decode<M: prost::Message + Default>(&self) -> M {
        assert_eq!(self.code, Code::Ok, "{}", self.message);
        M::decode(&self.messages.last().unwrap()[..]).unwrap()
    }
}
