//! Accepting connections, and handing each to the least busy worker thread.

use std::time::Duration;

use tokio::net::TcpListener;

use super::event_loop::Inbox;
use super::shared::{Port, Shared};

const PAUSE: Duration = Duration::from_millis(20);
const AUDIT_RETRY: Duration = Duration::from_secs(1);
const ADMIN_CONNECTIONS: u32 = 64;

/// Runs until the port closes. Dropping `inboxes` then tells the workers that no more will come.
pub(super) async fn run(
    shared: &Shared,
    port: &Port,
    listener: std::net::TcpListener,
    inboxes: Vec<Inbox>,
) {
    let listener = match TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(error) => return crate::base::log(crate::base::cant_start(error)),
    };
    tokio::select! {
        () = shared.reached(port.closes_at()) => {}
        () = accept_all(shared, port, &listener, &inboxes) => {}
        () = retry_audit(shared), if !port.is_admin => {}
    }
}

async fn accept_all(shared: &Shared, port: &Port, listener: &TcpListener, inboxes: &[Inbox]) {
    let affordable = affordable_connections();
    let make_room = async || {
        port.crowded.notify_waiters();
        tokio::time::sleep(PAUSE).await;
    };
    loop {
        let accepted = listener.accept().await;
        let (stream, peer) =
            match accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
                Ok(arrival) => arrival,
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => continue,
                // Most likely the process is out of file descriptors.
                Err(_) => {
                    make_room().await;
                    continue;
                }
            };
        let limit = match port.is_admin {
            true => ADMIN_CONNECTIONS,
            false => shared.loaded.load().config.max_connections.min(affordable),
        };
        while port.connections.get() >= limit.into() {
            make_room().await;
        }
        if let Some(inbox) = inboxes.iter().min_by_key(|inbox| inbox.load()) {
            inbox.send(stream, peer.ip().to_canonical());
        }
    }
}

/// The connection limit that leaves a quarter of the file descriptors for upstreams, keys and
/// files.
fn affordable_connections() -> u32 {
    #[cfg(unix)]
    if let Ok((soft, _)) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)
    {
        return u32::try_from(soft / 4 * 3).unwrap_or(u32::MAX);
    }
    u32::MAX
}

/// Retries a failing audit log every second. Once the backlog is full no new rows are made, so
/// nothing else would retry.
async fn retry_audit(shared: &Shared) {
    loop {
        tokio::time::sleep(AUDIT_RETRY).await;
        if shared.audit.backlog() > 0 {
            shared.audit.write(&[]);
        }
    }
}
