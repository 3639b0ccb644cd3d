//! Fuzzes merging and splitting against a simple model: however the bytes arrive, the frames that
//! come out must mean what those that went in did.

use fastrand::Rng;
use tokio::io::ReadBuf;

use super::*;
use crate::base::fuzzing;

#[derive(Clone, PartialEq, Eq)]
struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

fn encode(frames: &[Frame]) -> Vec<u8> {
    let mut out = Vec::new();
    for frame in frames {
        out.extend(&(frame.payload.len() as u32).to_be_bytes()[1..]);
        out.extend([frame.kind, frame.flags]);
        out.extend(frame.stream.to_be_bytes());
        out.extend(&frame.payload);
    }
    out
}

/// The complete frames in `bytes`, and what is left after them.
fn decode(mut bytes: &[u8]) -> (Vec<Frame>, &[u8]) {
    let mut frames = Vec::new();
    while let Some((&[a, b, c, kind, flags, stream @ ..], rest)) = bytes.split_first_chunk::<9>()
        && let Some((payload, rest)) =
            rest.split_at_checked(u32::from_be_bytes([0, a, b, c]) as usize)
    {
        frames.push(Frame {
            kind,
            flags,
            stream: u32::from_be_bytes(stream),
            payload: payload.to_vec(),
        });
        bytes = rest;
    }
    (frames, bytes)
}

/// Merges each run of frames that HTTP/2 defines to mean the same as one larger frame.
fn normalize(frames: Vec<Frame>) -> Vec<Frame> {
    let mut merged: Vec<Frame> = Vec::new();
    for next in frames {
        let is_continued = |last: &&mut Frame| {
            last.stream == next.stream
                && match (last.kind, next.kind) {
                    (DATA, DATA) => last.flags == 0 && next.flags & !END_STREAM == 0,
                    (HEADERS | CONTINUATION, CONTINUATION) => last.flags & END_HEADERS == 0,
                    _ => false,
                }
        };
        match merged.last_mut().filter(is_continued) {
            Some(last) => {
                last.flags |= next.flags;
                last.payload.extend(next.payload);
            }
            None => merged.push(next),
        }
    }
    merged
}

fn payload(random: &mut Rng, may_be_large: bool) -> Vec<u8> {
    let length = match random.u8(..24) {
        0 | 1 if may_be_large => WIRE_BYTES + random.usize(..3) - 1,
        2 if may_be_large => random.usize(..=FRAME_BYTES as usize),
        _ => random.usize(..12),
    };
    let pattern: Vec<_> = (0..length.min(37)).map(|_| random.u8(..10)).collect();
    pattern.repeat(length / 37 + 1)[..length].to_vec()
}

/// Cuts `bytes` at random places. A piece is often smaller than a frame's header.
fn pieces<'a>(mut bytes: &'a [u8], random: &mut Rng) -> Vec<&'a [u8]> {
    let mut pieces = Vec::new();
    while !bytes.is_empty() {
        let most = random.choice([3, 30, 30_000, 600_000]).unwrap();
        pieces.extend(bytes.split_off(..random.usize(1..=most).min(bytes.len())));
    }
    pieces
}

#[test]
fn merging_keeps_the_meaning_of_whatever_a_peer_sends() {
    fuzzing::run(3000, |random| {
        let frames: Vec<_> = (0..random.usize(..12))
            .map(|_| Frame {
                kind: if random.u8(..3) > 0 {
                    DATA
                } else {
                    random.u8(..11)
                },
                flags: if random.u8(..3) > 0 {
                    0
                } else {
                    1 << random.u8(..6)
                },
                stream: random.choice([1, 1, 1, 3, 0, 1 << 31 | 1]).unwrap(),
                payload: payload(random, true),
            })
            .collect();
        let mut sent = encode(&frames);
        fuzzing::mutate(&mut sent, random);
        let preface = if random.bool() { PREFACE } else { &[] };

        let (mut merger, mut input, mut output) = (Merger::default(), Vec::new(), Vec::new());
        for piece in pieces(&[preface, &sent].concat(), random) {
            input.extend(piece);
            loop {
                let most = random.choice([3, 30, 70_000]).unwrap();
                let mut space = vec![0; random.usize(1..=most)];
                let mut read = ReadBuf::new(&mut space);
                let used = merger.deliver(&mut input, &mut read);
                input.drain(..used);
                if read.filled().is_empty() {
                    break;
                }
                output.extend(read.filled());
            }
            assert!(input.len() < HEAD_BYTES, "data is held back");
        }

        let (mut expected, tail) = decode(&sent);
        let (got, got_tail) = decode(output.strip_prefix(preface).unwrap());
        let largest = |frames: &[Frame]| frames.iter().map(|frame| frame.payload.len()).max();
        assert!(largest(&got) <= largest(&expected).max(Some(FRAME_BYTES as usize)));
        for frame in &mut expected {
            if (frame.kind, frame.flags) == (SETTINGS, 0) && frame.payload.len() <= WIRE_BYTES {
                frame.payload.extend(LARGE_FRAMES);
            }
        }
        assert!(normalize(got) == normalize(expected));
        // An incomplete frame passes as far as it has come. Only its length may have been rewritten.
        let after_length = |tail: &[u8]| {
            tail.get(3..)
                .filter(|_| tail.len() >= HEAD_BYTES)
                .map(<[u8]>::to_vec)
        };
        assert!(after_length(got_tail) == after_length(tail));
    });
}

#[test]
fn splitting_keeps_the_meaning_of_whatever_h2_writes() {
    fuzzing::run(3000, |random| {
        let frames: Vec<_> = (0..random.usize(..12))
            .map(|_| {
                let (kind, flags) = random
                    .choice([
                        (DATA, END_STREAM),
                        (HEADERS, END_STREAM | END_HEADERS),
                        (CONTINUATION, END_HEADERS),
                        (SETTINGS, 1),
                    ])
                    .unwrap();
                Frame {
                    kind,
                    flags: flags & random.u8(..),
                    stream: random.u32(1..3),
                    payload: payload(random, kind != SETTINGS),
                }
            })
            .collect();
        let preface = if random.bool() { PREFACE } else { &[] };

        let (mut splitter, mut output) = (Splitter::default(), Vec::new());
        for piece in pieces(&[preface, &encode(&frames)].concat(), random) {
            splitter.split(piece, |piece| output.extend(piece.bytes()));
        }
        let (got, tail) = decode(output.strip_prefix(preface).unwrap());
        assert!(tail.is_empty() && got.iter().all(|frame| frame.payload.len() <= WIRE_BYTES));
        assert!(normalize(got) == normalize(frames));
    });
}
