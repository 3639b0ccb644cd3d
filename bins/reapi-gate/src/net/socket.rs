//! The TCP and HTTP/2 settings for connections from callers and to backends.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// The flow-control window of each stream, which bounds its unread data.
pub(crate) const STREAM_WINDOW: u32 = 1 << 20;
/// The largest HTTP/2 frame that the gate accepts.
pub(crate) const FRAME_BYTES: u32 = 256 << 10;
pub(crate) const MAX_STREAMS: u32 = 256;
pub(crate) const MAX_HEADER_BYTES: u32 = 64 << 10;

/// Turns on TCP keepalive, which detects a dead peer within a minute. HTTP/2 pings can't be used
/// for that, since gRPC servers disconnect clients that send many.
pub(crate) fn tune(stream: &TcpStream) {
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(3));
    // Errors are ignored. These calls fail only on a closed socket, and the first read will report
    // that.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&probes);
    // TCP sends no keepalive probe while data is unacknowledged, and by default Linux would
    // retransmit that data for 15 minutes.
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_user_timeout(Some(Duration::from_secs(60)));
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_vanished_peer_is_given_up_whether_or_not_data_waits_for_it() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        tune(&stream);
        let socket = SockRef::from(&stream);
        assert_eq!(
            (
                socket.keepalive().unwrap(),
                socket.tcp_user_timeout().unwrap()
            ),
            (true, Some(Duration::from_secs(60)))
        );
    }
}
