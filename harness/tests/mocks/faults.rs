//! Injected faults look, on the wire, like what they are named for.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hallpass_harness::{Endpoint, Fault, Issuer};

use super::http::{client, send};
use crate::support::{harness, wait_until};

#[test]
fn faults_come_in_order_at_their_own_endpoint_and_run_out() {
    let h = harness();
    h.fail(Endpoint::Jwks, Fault::Status(503), 2);
    h.fail(Endpoint::Jwks, Fault::Redirect, 1);
    h.fail_always(Endpoint::Iam, Fault::Status(429));
    let keys = || send(client().get(h.jwks_url(Issuer::Google))).0;
    assert_eq!([keys(), keys(), keys(), keys()], [503, 503, 307, 200]);
    assert_eq!(
        h.calls()
            .iter()
            .map(|call| call.injected)
            .collect::<Vec<_>>(),
        [true, true, true, false]
    );
    assert_eq!(
        send(client().post(h.impersonation_url("a@b"))).1["error"]["status"],
        "RESOURCE_EXHAUSTED"
    );
}

#[test]
fn a_body_is_cut_off_broken_endless_or_missing() {
    let h = harness();
    let request = || client().get(h.jwks_url(Issuer::Google));
    let whole = request().send().unwrap().text().unwrap();
    for fault in [
        Fault::CutOff,
        Fault::Disconnect,
        Fault::Oversized,
        Fault::Silence,
    ] {
        h.fail(Endpoint::Jwks, fault, 1);
    }
    assert_eq!(
        request().send().unwrap().text().unwrap(),
        whole[..whole.len() / 2]
    );
    assert!(request().send().unwrap().text().is_err());
    assert_eq!(
        std::io::copy(
            &mut request().send().unwrap().take(2 << 20),
            &mut std::io::sink()
        )
        .unwrap(),
        2 << 20
    );
    assert!(
        request()
            .timeout(Duration::from_secs(1))
            .send()
            .unwrap_err()
            .is_timeout()
    );
    wait_until("the silence is logged", || {
        h.calls().pop().unwrap().status == 0
    });
}

#[test]
fn delayed_calls_wait_side_by_side_and_hold_up_no_other() {
    let h = harness();
    h.set_delay(Endpoint::Storage, Duration::from_secs(3600));
    let waiting = [(); 3].map(|()| {
        let mut socket = TcpStream::connect(h.address()).unwrap();
        socket
            .write_all(b"GET /state/a HTTP/1.1\r\nhost: h\r\n\r\n")
            .unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    });
    wait_until("all three are in", || h.calls().len() == 3);
    assert_eq!(send(client().get(h.jwks_url(Issuer::Google))).0, 200);
    for socket in waiting {
        assert_eq!(
            socket.peek(&mut [0]).unwrap_err().kind(),
            ErrorKind::WouldBlock
        );
    }
}
