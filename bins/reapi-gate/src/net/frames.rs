//! Merging and splitting HTTP/2 frames between the socket and the h2 crate.
//!
//! Most peers send and accept frames of 16 KiB, and h2's cost per frame is more than the cost of
//! the bytes. So incoming DATA frames that arrive together are merged before h2 sees them. The
//! peer's SETTINGS frames are rewritten to tell h2 that the peer accepts large frames, and the
//! large frames that h2 then writes are split to the size that every peer accepts. Nothing is
//! validated here: a frame that breaks a rule reaches h2, which refuses it.

use tokio::io::ReadBuf;

use super::socket::FRAME_BYTES;

/// The largest frame that every peer takes.
const WIRE_BYTES: usize = 16 << 10;
const HEAD_BYTES: usize = 9;
/// What a client sends before its first frame.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// An encoded `SETTINGS_MAX_FRAME_SIZE`. It is appended to the peer's settings, where the last
/// value wins.
const LARGE_FRAMES: [u8; 6] = {
    let [a, b, c, d] = FRAME_BYTES.to_be_bytes();
    [0, 5, a, b, c, d]
};

/// The 9-byte header of an HTTP/2 frame.
#[derive(Clone, Copy, Default)]
struct Head {
    length: usize,
    kind: u8,
    flags: u8,
    stream: [u8; 4],
}

impl Head {
    fn of(frame: &[u8]) -> Option<Self> {
        let &[a, b, c, kind, flags, stream @ ..] = frame.first_chunk::<HEAD_BYTES>()?;
        Some(Self {
            length: u32::from_be_bytes([0, a, b, c]) as usize,
            kind,
            flags,
            stream,
        })
    }

    fn bytes(self) -> [u8; HEAD_BYTES] {
        let ([.., a, b, c], [d, e, f, g]) = (self.length.to_be_bytes(), self.stream);
        [a, b, c, self.kind, self.flags, d, e, f, g]
    }

    /// Whether it has data, and no padding.
    fn is_plain_data(self) -> bool {
        self.kind == DATA && self.flags & !END_STREAM == 0 && self.length > 0
    }
}

/// Merges incoming DATA frames, and rewrites incoming SETTINGS.
#[derive(Default)]
pub(super) struct Merger {
    has_begun: bool,
    /// How many bytes to pass through unchanged before the next frame header.
    passing: usize,
    /// How many of the next frame headers are dropped, because their payloads were merged into an
    /// earlier frame.
    merged: usize,
    /// Bytes to insert once `passing` has reached zero.
    appended: &'static [u8],
}

impl Merger {
    /// Copies as much of `input` to `out` as it can, and returns how much of `input` it used. If it
    /// adds nothing to `out`, it needs more input.
    pub(super) fn deliver(&mut self, input: &mut [u8], out: &mut ReadBuf<'_>) -> usize {
        let mut used = 0;
        while out.remaining() > 0 {
            let rest = &mut input[used..];
            if self.passing > 0 && !rest.is_empty() {
                let count = self.passing.min(rest.len()).min(out.remaining());
                out.put_slice(&rest[..count]);
                self.passing -= count;
                used += count;
            } else if self.passing == 0 && !self.appended.is_empty() {
                let (now, later) =
                    (self.appended).split_at(self.appended.len().min(out.remaining()));
                out.put_slice(now);
                self.appended = later;
            } else if let Some(head) = Head::of(rest) {
                let dropped = self.begin(head, rest);
                used += dropped;
                // h2 grows its buffer when it sees the header of a large frame, and copies what it
                // has so far. Giving it the header alone keeps that copy small.
                let overflows = |head: Head| head.length > out.remaining();
                if dropped == 0
                    && out.remaining() >= HEAD_BYTES
                    && Head::of(rest).is_some_and(overflows)
                {
                    out.put_slice(&rest[..HEAD_BYTES]);
                    self.passing -= HEAD_BYTES;
                    return used + HEAD_BYTES;
                }
            } else {
                break;
            }
        }
        used
    }

    /// Decides how to handle the frame at the start of `input`, and may rewrite its header in
    /// place. Returns how many bytes to skip.
    fn begin(&mut self, mut head: Head, input: &mut [u8]) -> usize {
        if !std::mem::replace(&mut self.has_begun, true) && PREFACE.starts_with(&head.bytes()) {
            self.passing = PREFACE.len();
            return 0;
        }
        if self.merged > 0 {
            self.merged -= 1;
            self.passing = head.length;
            return HEAD_BYTES;
        }
        self.passing = HEAD_BYTES + head.length;
        if head.kind == SETTINGS && head.flags == 0 && head.length <= WIRE_BYTES {
            head.length += LARGE_FRAMES.len();
            self.appended = &LARGE_FRAMES;
        }
        // Only frames that have fully arrived are merged, so that merging never delays data.
        let mut end = self.passing;
        while head.is_plain_data()
            && head.flags == 0
            && let Some(next) = input.get(end..).and_then(Head::of)
            && next.is_plain_data()
            && next.stream == head.stream
            && end + HEAD_BYTES + next.length <= input.len()
            && head.length + next.length <= FRAME_BYTES as usize
        {
            end += HEAD_BYTES + next.length;
            head.length += next.length;
            head.flags = next.flags;
            self.merged += 1;
        }
        input[..HEAD_BYTES].copy_from_slice(&head.bytes());
        0
    }
}

/// A piece of output: a new frame header, or bytes from h2.
pub(super) enum Piece<'a> {
    Head([u8; HEAD_BYTES]),
    Bytes(&'a [u8]),
}

impl Piece<'_> {
    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Head(head) => head,
            Self::Bytes(bytes) => bytes,
        }
    }
}

/// Splits outgoing frames. It relies on h2 writing no padding and no priority fields.
#[derive(Default)]
pub(super) struct Splitter {
    has_begun: bool,
    /// How many bytes to pass through unchanged before the next frame header.
    passing: usize,
    /// The header for the remainder of a large frame, which follows `passing`.
    rest: Head,
    /// A frame header of which only some bytes have been written so far.
    partial: Vec<u8>,
}

impl Splitter {
    pub(super) fn split<'a>(&mut self, mut bytes: &'a [u8], mut emit: impl FnMut(Piece<'a>)) {
        while !bytes.is_empty() {
            if self.passing > 0 {
                let (now, later) = bytes.split_at(self.passing.min(bytes.len()));
                emit(Piece::Bytes(now));
                self.passing -= now.len();
                bytes = later;
            } else if self.rest.length > 0 {
                emit(Piece::Head(self.take_part(self.rest).bytes()));
            } else {
                let (now, later) = bytes.split_at(bytes.len().min(HEAD_BYTES - self.partial.len()));
                self.partial.extend_from_slice(now);
                bytes = later;
                if let Some(head) = Head::of(&self.partial) {
                    self.partial.clear();
                    emit(Piece::Head(self.begin(head).bytes()));
                }
            }
        }
    }

    fn begin(&mut self, head: Head) -> Head {
        if !std::mem::replace(&mut self.has_begun, true) && PREFACE.starts_with(&head.bytes()) {
            self.passing = PREFACE.len() - HEAD_BYTES;
            return head;
        }
        self.take_part(head)
    }

    /// Returns the header for the first 16 KiB of `frame`, and keeps the remainder in `rest`. The
    /// flag that ends the stream or the header block moves to the last part.
    fn take_part(&mut self, frame: Head) -> Head {
        self.passing = frame.length.min(WIRE_BYTES);
        let (kind, closing) = match frame.kind {
            HEADERS | CONTINUATION => (CONTINUATION, END_HEADERS),
            kind => (kind, END_STREAM),
        };
        self.rest = Head {
            length: frame.length - self.passing,
            kind,
            flags: frame.flags & closing,
            stream: frame.stream,
        };
        match self.rest.length {
            0 => frame,
            _ => Head {
                length: self.passing,
                flags: frame.flags & !closing,
                ..frame
            },
        }
    }
}

#[cfg(test)]
mod fuzz;

#[cfg(test)]
mod tests {
    use super::*;

    const PADDED: u8 = 8;

    /// A frame's type, flags, stream id and length.
    type Shape = (u8, u8, u8, usize);

    fn wire(frames: &[Shape]) -> Vec<u8> {
        let mut filler = (0..251).cycle();
        let mut out = Vec::new();
        for &(kind, flags, stream, length) in frames {
            let stream = [0, 0, 0, stream];
            out.extend(
                Head {
                    length,
                    kind,
                    flags,
                    stream,
                }
                .bytes(),
            );
            out.extend(filler.by_ref().take(length));
        }
        out
    }

    fn parse(mut wire: &[u8]) -> Vec<(Shape, &[u8])> {
        let mut frames = Vec::new();
        while let Some(head) = Head::of(wire) {
            let (payload, rest) = wire[HEAD_BYTES..].split_at(head.length);
            frames.push((
                (head.kind, head.flags, head.stream[3], head.length),
                payload,
            ));
            wire = rest;
        }
        assert!(wire.is_empty());
        frames
    }

    /// Runs `wire` through a [`Merger`]. It arrives `arrival` bytes at a time, and is read `room`
    /// bytes at a time.
    fn join(wire: &[u8], arrival: usize, room: usize) -> Vec<u8> {
        let (mut merger, mut input, mut out) = (Merger::default(), Vec::new(), Vec::new());
        let mut space = vec![0; room];
        for chunk in wire.chunks(arrival) {
            input.extend(chunk);
            loop {
                let mut read = ReadBuf::new(&mut space);
                let used = merger.deliver(&mut input, &mut read);
                input.drain(..used);
                if read.filled().is_empty() {
                    break;
                }
                out.extend(read.filled());
            }
        }
        out
    }

    fn cut(wire: &[u8], at: usize) -> Vec<u8> {
        let (mut splitter, mut out) = (Splitter::default(), Vec::new());
        for chunk in wire.chunks(at) {
            splitter.split(chunk, |piece| out.extend(piece.bytes()));
        }
        out
    }

    #[test]
    fn only_plain_data_of_one_open_stream_is_joined() {
        let joined = |frames: &[Shape]| join(&wire(frames), usize::MAX, 100);
        assert_eq!(
            joined(&[(DATA, 0, 1, 10), (DATA, 0, 1, 5), (DATA, END_STREAM, 1, 1)]),
            wire(&[(DATA, END_STREAM, 1, 16)])
        );
        for apart in [
            [(DATA, 0, 1, 10), (DATA, 0, 3, 10)],
            [(DATA, END_STREAM, 1, 10), (DATA, 0, 1, 10)],
            [(DATA, PADDED, 1, 10), (DATA, 0, 1, 10)],
            [(DATA, 0, 1, 10), (DATA, PADDED, 1, 10)],
            [(DATA, 0, 1, 10), (DATA, 0, 1, 0)],
            [(DATA, 0, 1, 10), (HEADERS, 0, 1, 10)],
            [(DATA, 0, 1, FRAME_BYTES as usize), (DATA, 0, 1, 1)],
        ] {
            assert!(joined(&apart) == wire(&apart), "{apart:?}");
        }
    }

    #[test]
    fn settings_gain_the_large_frame_size_and_their_answer_does_not() {
        let sent = [PREFACE, &wire(&[(SETTINGS, 0, 0, 6), (SETTINGS, 1, 0, 0)])].concat();
        for (arrival, room) in [(1, 1), (7, 4), (100, 100)] {
            let got = join(&sent, arrival, room);
            let frames = parse(got.strip_prefix(PREFACE).unwrap());
            let settings = [&[0, 1, 2, 3, 4, 5], &LARGE_FRAMES[..]].concat();
            let expected = [
                ((SETTINGS, 0, 0, 12), &settings[..]),
                ((SETTINGS, 1, 0, 0), &[]),
            ];
            assert_eq!(frames, expected);
        }
    }

    #[test]
    fn what_ends_a_large_frame_goes_with_the_right_part() {
        let large = [
            (HEADERS, END_STREAM | END_HEADERS, 1, WIRE_BYTES * 2 + 1),
            (DATA, END_STREAM, 3, WIRE_BYTES * 2),
            (SETTINGS, 1, 0, 0),
        ];
        let parts = [
            (HEADERS, END_STREAM, 1, WIRE_BYTES),
            (CONTINUATION, 0, 1, WIRE_BYTES),
            (CONTINUATION, END_HEADERS, 1, 1),
            (DATA, 0, 3, WIRE_BYTES),
            (DATA, END_STREAM, 3, WIRE_BYTES),
            (SETTINGS, 1, 0, 0),
        ];
        let [large, parts] = [&large[..], &parts].map(|it| [PREFACE, &wire(it)].concat());
        for at in [1, 10, usize::MAX] {
            assert!(cut(&large, at) == parts);
        }
    }
}
