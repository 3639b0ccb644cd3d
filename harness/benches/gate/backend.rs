//! A backend that stores nothing. It tells calls apart by the resource name in their first message.

use std::collections::HashMap;
use std::net::SocketAddr;

use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use crate::http2::{PREFACE, Peer, header, message};

/// The data in each message of a download.
pub(crate) const CHUNK: usize = 64 << 10;

enum Call {
    Small,
    Upload { received: usize },
    Download { size: usize },
}

pub(crate) fn start() -> SocketAddr {
    listen(|| {}, serve)
}

/// Serves a loopback port on a thread of its own, which runs `prepare` first.
pub(crate) fn listen<F>(prepare: fn(), serve: fn(TcpStream) -> F) -> SocketAddr
where
    F: Future<Output = Option<()>> + Send + 'static,
{
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        prepare();
        crate::runtime().block_on(async {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(serve(socket));
            }
        });
    });
    address
}

/// The answer to a small call: about the size of an action result with one output.
pub(crate) fn small_answer() -> Vec<u8> {
    message(&[(2, &[b'r'; 200])])
}

/// The answer to an upload, which says how many bytes came.
pub(crate) fn upload_answer(received: usize) -> Vec<u8> {
    message(&[(2, received.to_string().as_bytes())])
}

pub(crate) fn chunk() -> Vec<u8> {
    message(&[(10, &vec![b'd'; CHUNK])])
}

async fn serve(mut socket: TcpStream) -> Option<()> {
    socket.read_exact(&mut [0; PREFACE.len()]).await.ok()?;
    socket.set_nodelay(true).ok()?;
    let mut peer = Peer::new(Box::new(socket), &[]);
    // 0x88 is `:status: 200`.
    let head = [
        vec![0x88],
        header("content-type", "application/grpc", false),
    ]
    .concat();
    let (trailers, small) = (header("grpc-status", "0", false), small_answer());
    let (mut open, mut complete) = (HashMap::new(), Vec::new());
    loop {
        peer.turn(|piece| {
            if !piece.data.is_empty()
                && let Call::Upload { received } = open
                    .entry(piece.stream)
                    .or_insert_with(|| classify(piece.data))
            {
                *received += piece.data.len();
            }
            if piece.last {
                complete.extend(open.remove_entry(&piece.stream));
            }
        })
        .await?;
        for (stream, call) in complete.drain(..) {
            peer.headers(stream, &head, false);
            match call {
                Call::Small => peer.data(stream, &small, false),
                Call::Upload { received } => peer.data(stream, &upload_answer(received), false),
                Call::Download { size } => {
                    let chunk = chunk();
                    for _ in 0..size / CHUNK {
                        peer.large_data(stream, &chunk).await;
                    }
                }
            }
            peer.headers(stream, &trailers, true);
        }
    }
}

fn classify(first: &[u8]) -> Call {
    // The name's length follows gRPC's prefix and the field's key.
    let mut rest = &first[6..];
    let length = prost::encoding::decode_varint(&mut rest).unwrap();
    let name = str::from_utf8(&rest[..length as usize]).unwrap();
    match name.rsplit_once('/') {
        None => Call::Small,
        Some(_) if name.contains("/uploads/") => Call::Upload { received: 0 },
        Some((_, size)) => Call::Download {
            size: size.parse().unwrap(),
        },
    }
}
