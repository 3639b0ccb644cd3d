//! Relays the token exchange and the gate's other HTTP routes from the mocks' port to the real gate.
//! That way their calls are logged, and faults can be injected into them as into any mock.

use std::error::Error;
use std::net::SocketAddr;

use axum::body::Body;
use hyper_util::rt::TokioIo;
use serde_json::Value;

use crate::plumbing::key::Jwt;
use crate::plumbing::{Answer, Issued, Reply, Request};

pub(crate) async fn relay(gate: SocketAddr, issued: &Issued, request: &mut Request) -> Answer {
    let reply = forward(gate, request).await;
    let reply =
        reply.map_err(|error| Reply::text(502, format!("The gate didn't answer: {error}")))?;
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    if let Some(token) = body["access_token"].as_str() {
        let claim = |name| Some(Jwt::parse(token)?.text(name)?.to_owned());
        (request.call.caller, request.call.target) = (claim("sub"), claim("tenant"));
        issued.remember(token.to_owned());
    }
    Ok(reply)
}

async fn forward(
    gate: SocketAddr,
    request: &Request,
) -> Result<Reply, Box<dyn Error + Send + Sync>> {
    let socket = tokio::net::TcpStream::connect(gate).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    let mut copy = hyper::Request::builder()
        .method(request.call.method.as_str())
        .uri(format!("{}?{}", request.call.path, request.query.encoded()))
        .header("host", gate.to_string());
    for name in ["authorization", "content-type"] {
        if let Some(value) = request.header(name) {
            copy = copy.header(name, value);
        }
    }
    let copy = copy.body(Body::from(request.body.clone()))?;
    let (head, body) = sender.send_request(copy).await?.into_parts();
    let content_type = head
        .headers
        .get("content-type")
        .map_or(Ok("text/plain"), |value| value.to_str())?;
    let body = axum::body::to_bytes(Body::new(body), 1 << 20).await?;
    Ok(Reply::new(head.status.as_u16(), content_type, body))
}
