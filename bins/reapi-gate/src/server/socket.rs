//! Settings of TCP and HTTP/2 that both sides of the gate share.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// The most of one stream that waits in the gate unread.
pub(crate) const STREAM_WINDOW: u32 = 1 << 20;
pub(crate) const FRAME_BYTES: u32 = 256 << 10;
pub(crate) const MAX_STREAMS: u32 = 256;
pub(crate) const MAX_HEADER_BYTES: u32 = 64 << 10;

/// Turns on keepalive, which finds a vanished peer within a minute. HTTP/2 pings can't do that
/// job, since gRPC servers hang up on clients that send many.
pub(crate) fn tune(stream: &TcpStream) {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(3));
    // A socket that refuses these has closed, which its first read will show.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&probes);
}
