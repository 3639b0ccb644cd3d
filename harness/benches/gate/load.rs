//! The load generator. Its calls look like Bazel's, and it checks the body of every answer.

use std::collections::HashMap;
use std::iter::successors;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{Context, SHA256};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use prost::encoding;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::backend;
use crate::http2::{Io, PREFACE, Peer, header, message};

pub(crate) const TENANT: &str = "spoke-bench";
pub(crate) const HASH: &str = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";
pub(crate) const GET_ACTION_RESULT: &str =
    "/build.bazel.remote.execution.v2.ActionCache/GetActionResult";
pub(crate) const READ: &str = "/google.bytestream.ByteStream/Read";
pub(crate) const WRITE: &str = "/google.bytestream.ByteStream/Write";
/// The data in each message of an upload.
const CHUNK: usize = 16 << 10;
static DATA: [u8; CHUNK] = [b'u'; CHUNK];

/// The blob that is uploaded: `DATA`, repeated.
pub(crate) struct Blob {
    hash: String,
    size: u64,
    /// The CPU time that hashing it took, with the library that the gate uses.
    pub(crate) hashing: Duration,
}

impl Blob {
    pub(crate) fn new(size: u64) -> Self {
        let cpu_time = || {
            // Yield first, because the kernel updates a thread's CPU time when the thread is
            // descheduled.
            std::thread::yield_now();
            crate::proxy::thread_cpu_time("/proc/thread-self".as_ref())
        };
        let (before, mut hasher) = (cpu_time(), Context::new(&SHA256));
        (0..size).step_by(CHUNK).for_each(|_| hasher.update(&DATA));
        Self {
            hash: hex::encode(hasher.finish()),
            size,
            hashing: cpu_time() - before,
        }
    }
}

pub(crate) struct Target<'a> {
    pub(crate) address: SocketAddr,
    pub(crate) token: &'a str,
    pub(crate) tls: Option<&'a TlsConnector>,
}

/// A connection that calls one method.
pub(crate) struct Client {
    pub(crate) peer: Peer,
    next_stream: u32,
    /// The HPACK header blocks of the first call and of later calls. The later block refers to the
    /// first one's values by index.
    heads: [Vec<u8>; 2],
}

impl Client {
    pub(crate) fn open(&mut self) -> u32 {
        let stream = self.next_stream;
        self.next_stream += 2;
        self.peer
            .headers(stream, &self.heads[usize::from(stream > 1)], false);
        stream
    }

    /// Waits for the response to the one open call, and passes its data to `receive`.
    pub(crate) async fn finish(&mut self, mut receive: impl FnMut(&[u8])) {
        let mut done = false;
        while !done {
            let turn = self.peer.turn(|piece| {
                receive(piece.data);
                done |= piece.last;
            });
            turn.await.unwrap();
        }
    }
}

impl Target<'_> {
    pub(crate) async fn connect(&self, path: &str) -> Client {
        let constant = [
            (":path", path),
            (":authority", "localhost"),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
            ("user-agent", "hallpass-bench"),
            ("authorization", &format!("Bearer {}", self.token)),
        ];
        let spelled = constant
            .iter()
            .flat_map(|(name, value)| header(name, value, true))
            .collect();
        let indexed = (62..62 + constant.len() as u8)
            .rev()
            .map(|index| 0x80 | index)
            .collect();
        let varying = [
            header("grpc-timeout", "59999999u", false),
            header(
                "build.bazel.remote.execution.v2.requestmetadata-bin",
                &request_metadata(),
                false,
            ),
        ];
        // 0x83 is `:method: POST`, and 0x86 and 0x87 are `:scheme: http` and `https`.
        let fixed = [0x83, 0x86 + u8::from(self.tls.is_some())];
        let heads =
            [spelled, indexed].map(|block| [fixed.to_vec(), block, varying.concat()].concat());
        let socket = TcpStream::connect(self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let socket: Box<dyn Io> = match self.tls {
            Some(tls) => {
                let name = "localhost".try_into().unwrap();
                Box::new(tls.connect(name, socket).await.unwrap())
            }
            None => Box::new(socket),
        };
        let mut peer = Peer::new(socket, PREFACE);
        peer.turn(|_| {}).await.unwrap();
        Client {
            peer,
            next_stream: 1,
            heads,
        }
    }

    /// Keeps `streams` calls in flight on each connection, and returns how long each call took.
    pub(crate) async fn small_calls(
        &self,
        connections: usize,
        streams: usize,
        time: Duration,
    ) -> Vec<Duration> {
        let end = Instant::now() + time;
        let mut tasks = tokio::task::JoinSet::new();
        for _ in 0..connections {
            tasks.spawn(keep_calling(
                self.connect(GET_ACTION_RESULT).await,
                streams,
                end,
            ));
        }
        tasks.join_all().await.concat()
    }

    /// Makes a call every millisecond, and returns how long each took. To correct for coordinated
    /// omission, the calls that were skipped during a slow call are counted as if they had ended
    /// with it.
    pub(crate) async fn paced_calls(&self, time: Duration) -> Vec<Duration> {
        const PERIOD: Duration = Duration::from_millis(1);
        let mut client = self.connect(GET_ACTION_RESULT).await;
        let (request, expected) = (small_request(TENANT), backend::small_answer());
        let (end, mut times) = (Instant::now() + time, Vec::new());
        while Instant::now() < end {
            let (started, stream, mut answer) = (Instant::now(), client.open(), Vec::new());
            client.peer.data(stream, &request, true);
            client.finish(|data| answer.extend_from_slice(data)).await;
            let took = started.elapsed();
            assert!(answer == expected, "a call failed");
            times.extend(successors(Some(took), |took| took.checked_sub(PERIOD)));
            // The runtime has no other task, and its own timers are too coarse.
            std::thread::sleep(PERIOD.saturating_sub(took));
        }
        times
    }

    /// Uploads `blob` in one ByteStream.Write, and returns how long that took.
    pub(crate) async fn upload(&self, blob: &Blob) -> Duration {
        /// Room for the bytes of a message that come before its data.
        const ROOM: usize = 256;
        let mut client = self.connect(WRITE).await;
        let Blob { hash, size, .. } = blob;
        let name =
            format!("{TENANT}/uploads/7c9e6679-7425-40de-944b-e07fc1f90ae7/blobs/{hash}/{size}");
        let (mut buffer, mut head, mut sent) = ([&[0; ROOM][..], &DATA].concat(), Vec::new(), 0);
        let started = Instant::now();
        let stream = client.open();
        for offset in (0..*size).step_by(CHUNK) {
            head.clear();
            match offset {
                0 => encoding::string::encode(1, &name, &mut head),
                _ => encoding::uint64::encode(2, &offset, &mut head),
            }
            if offset + CHUNK as u64 == *size {
                encoding::bool::encode(3, &true, &mut head);
            }
            encoding::encode_key(10, encoding::WireType::LengthDelimited, &mut head);
            encoding::encode_varint(CHUNK as u64, &mut head);
            let length = (head.len() + CHUNK) as u32;
            let message = &mut buffer[ROOM - head.len() - 5..];
            message[0] = 0;
            message[1..5].copy_from_slice(&length.to_be_bytes());
            message[5..][..head.len()].copy_from_slice(&head);
            client.peer.large_data(stream, message).await;
            sent += message.len();
        }
        client.peer.data(stream, &[], true);
        let mut answer = Vec::new();
        client.finish(|data| answer.extend_from_slice(data)).await;
        assert_eq!(answer, backend::upload_answer(sent));
        started.elapsed()
    }

    pub(crate) async fn download(&self, size: u64) -> Duration {
        let mut client = self.connect(READ).await;
        let started = Instant::now();
        let stream = client.open();
        client.peer.data(
            stream,
            &message(&[(1, format!("{TENANT}/blobs/{HASH}/{size}").as_bytes())]),
            true,
        );
        let mut received = 0;
        client.finish(|data| received += data.len()).await;
        assert_eq!(
            received,
            size as usize / backend::CHUNK * backend::chunk().len()
        );
        started.elapsed()
    }
}

/// A `RequestMetadata` of about the size of Bazel's. BuildBox fails a call if it can't parse this.
fn request_metadata() -> String {
    let ids = [
        (2, HASH.as_bytes()),
        (3, &HASH.as_bytes()[..36]),
        (4, &HASH.as_bytes()[..36]),
    ];
    BASE64_STANDARD_NO_PAD.encode(&message(&ids)[5..])
}

pub(crate) fn small_request(tenant: &str) -> Vec<u8> {
    message(&[
        (1, tenant.as_bytes()),
        (2, &message(&[(1, HASH.as_bytes())])[5..]),
    ])
}

pub(crate) fn p99(times: &mut [Duration]) -> Duration {
    times.sort();
    times[times.len() * 99 / 100]
}

async fn keep_calling(mut client: Client, streams: usize, end: Instant) -> Vec<Duration> {
    let request = small_request(TENANT);
    let expected = backend::small_answer();
    let (mut open, mut times) = (HashMap::new(), Vec::new());
    loop {
        let now = Instant::now();
        while open.len() < streams && now < end {
            let stream = client.open();
            client.peer.data(stream, &request, true);
            open.insert(stream, (now, &expected[..]));
        }
        if open.is_empty() {
            return times;
        }
        let turn = client.peer.turn(|piece| {
            let (started, awaited) = open.get_mut(&piece.stream).unwrap();
            *awaited = awaited.strip_prefix(piece.data).unwrap();
            if piece.last {
                assert!(awaited.is_empty(), "a call failed");
                times.push(started.elapsed());
                open.remove(&piece.stream);
            }
        });
        turn.await.unwrap();
    }
}
