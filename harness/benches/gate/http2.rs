//! Just enough HTTP/2 for the backend and the load generator. A full library would cost as much
//! as the proxy under test. This one decodes no headers, and sends one large body at a time.

use prost::encoding::{WireType, encode_key, encode_varint};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const DEFAULT_WINDOW: i64 = 65_535;
const WINDOW: u32 = 8 << 20;
/// The protocol's default, which gRPC's Java and Go libraries keep.
const FRAME: usize = 16 << 10;

/// A piece of a stream. Headers are a piece with no data.
pub(crate) struct Piece<'a> {
    pub(crate) stream: u32,
    pub(crate) data: &'a [u8],
    pub(crate) last: bool,
}

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub(crate) struct Peer {
    socket: Box<dyn Io>,
    input: Vec<u8>,
    output: Vec<u8>,
    initial_window: i64,
    connection_window: i64,
    /// The id of the stream that sends the large body, and its flow-control window minus the
    /// initial window.
    large: (u32, i64),
    unacknowledged: u32,
}

impl Peer {
    pub(crate) fn new(socket: Box<dyn Io>, preface: &[u8]) -> Self {
        let mut peer = Self {
            socket,
            input: Vec::with_capacity(512 << 10),
            output: preface.to_vec(),
            initial_window: DEFAULT_WINDOW,
            connection_window: DEFAULT_WINDOW,
            large: (0, 0),
            unacknowledged: 0,
        };
        frame(
            &mut peer.output,
            SETTINGS,
            0,
            0,
            &[&[0, 4][..], &WINDOW.to_be_bytes()].concat(),
        );
        frame(&mut peer.output, WINDOW_UPDATE, 0, 0, &WINDOW.to_be_bytes());
        peer
    }

    pub(crate) fn headers(&mut self, stream: u32, block: &[u8], last: bool) {
        frame(
            &mut self.output,
            HEADERS,
            END_HEADERS | u8::from(last),
            stream,
            block,
        );
    }

    /// Queues data so small that the windows always have room for it.
    pub(crate) fn data(&mut self, stream: u32, data: &[u8], last: bool) {
        self.connection_window -= data.len() as i64;
        frame(&mut self.output, DATA, last.into(), stream, data);
    }

    /// Sends part of a large body, as fast as the windows allow.
    pub(crate) async fn large_data(&mut self, stream: u32, mut data: &[u8]) {
        if self.large.0 != stream {
            self.large = (stream, 0);
        }
        while !data.is_empty() {
            let room = self
                .connection_window
                .min(self.initial_window + self.large.1);
            if room <= 0 {
                self.turn(|_| panic!("the other side answered early"))
                    .await
                    .unwrap();
                continue;
            }
            let part = data
                .split_off(..data.len().min(FRAME).min(room as usize))
                .unwrap();
            self.large.1 -= part.len() as i64;
            self.data(stream, part, false);
            if self.output.len() >= 256 << 10 {
                self.flush().await.unwrap();
            }
        }
    }

    async fn flush(&mut self) -> Option<()> {
        self.socket.write_all(&self.output).await.ok()?;
        self.output.clear();
        self.socket.flush().await.ok()
    }

    /// Sends what is queued, reads once, and passes each received piece to `receive`. `None` means
    /// that the peer closed the connection.
    pub(crate) async fn turn(&mut self, mut receive: impl FnMut(Piece<'_>)) -> Option<()> {
        self.flush().await?;
        self.socket
            .read_buf(&mut self.input)
            .await
            .ok()
            .filter(|&read| read > 0)?;
        let mut rest = &self.input[..];
        while let Some((&[a, b, c, kind, flags, stream @ ..], after)) =
            rest.split_first_chunk::<9>()
        {
            let Some((payload, after)) =
                after.split_at_checked(u32::from_be_bytes([0, a, b, c]) as usize)
            else {
                break;
            };
            rest = after;
            let (stream, last) = (u32::from_be_bytes(stream), flags & END_STREAM != 0);
            let number = |bytes: &[u8]| i64::from(u32::from_be_bytes(bytes.try_into().unwrap()));
            match kind {
                HEADERS => receive(Piece {
                    stream,
                    data: &[],
                    last,
                }),
                DATA => {
                    receive(Piece {
                        stream,
                        data: payload,
                        last,
                    });
                    self.unacknowledged += payload.len() as u32;
                    if self.unacknowledged >= WINDOW / 8 {
                        let amount = std::mem::take(&mut self.unacknowledged).to_be_bytes();
                        frame(&mut self.output, WINDOW_UPDATE, 0, 0, &amount);
                        frame(&mut self.output, WINDOW_UPDATE, 0, stream, &amount);
                    }
                }
                SETTINGS if flags != ACK => {
                    for setting in payload.chunks(6).filter(|setting| setting[..2] == [0, 4]) {
                        self.initial_window = number(&setting[2..]);
                    }
                    frame(&mut self.output, SETTINGS, ACK, 0, &[]);
                }
                PING if flags != ACK => frame(&mut self.output, PING, ACK, 0, payload),
                WINDOW_UPDATE if stream == 0 => self.connection_window += number(payload),
                WINDOW_UPDATE if stream == self.large.0 => self.large.1 += number(payload),
                GOAWAY => return None,
                _ => {}
            }
        }
        self.input.drain(..self.input.len() - rest.len());
        Some(())
    }
}

fn frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}

/// One header in HPACK. If it is `remembered`, later blocks can name it by its index.
pub(crate) fn header(name: &str, value: &str, remembered: bool) -> Vec<u8> {
    let mut out = vec![if remembered { 0x40 } else { 0 }];
    for text in [name, value] {
        out.push(text.len().min(127) as u8);
        if let Some(more) = text.len().checked_sub(127) {
            encode_varint(more as u64, &mut out);
        }
        out.extend(text.as_bytes());
    }
    out
}

/// A gRPC message made of length-delimited fields.
pub(crate) fn message(fields: &[(u32, &[u8])]) -> Vec<u8> {
    let mut out = vec![0; 5];
    for (number, bytes) in fields {
        encode_key(*number, WireType::LengthDelimited, &mut out);
        encode_varint(bytes.len() as u64, &mut out);
        out.extend(*bytes);
    }
    let length = out.len() as u32 - 5;
    out[1..5].copy_from_slice(&length.to_be_bytes());
    out
}
