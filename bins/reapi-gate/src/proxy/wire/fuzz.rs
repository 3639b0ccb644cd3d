//! Fuzzes the reader against prost's parser. Whenever both accept a message they must read the same
//! values, since otherwise the gate could approve one request and a backend act on another.

use fastrand::Rng;
use prost::Message;

use super::*;
use crate::base::fuzzing;

/// The fields of a `WriteRequest`, which has each kind that the gate reads.
#[derive(Clone, PartialEq, Message)]
struct Request {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint64, tag = "2")]
    offset: u64,
    #[prost(bytes = "vec", tag = "10")]
    data: Vec<u8>,
}

/// Appends a varint, now and then in a longer form than it needs.
fn put_varint(out: &mut Vec<u8>, value: u64, random: &mut Rng) {
    encode_varint(value, out);
    if random.u8(..10) == 0 {
        *out.last_mut().unwrap() |= 0x80;
        out.extend(std::iter::repeat_n(0x80, random.usize(..10)));
        out.push(random.choice([0, 0, 1, 0x10]).unwrap());
    }
}

fn message(random: &mut Rng) -> Vec<u8> {
    let mut out = Vec::new();
    for _ in 0..random.usize(..5) {
        let (number, usual) = random
            .choice([(1, 2), (2, 0), (10, 2), (7, 2), ((1 << 29) - 1, 0)])
            .unwrap();
        let kind = if random.u8(..8) == 0 {
            random.u64(..8)
        } else {
            usual
        };
        put_varint(&mut out, number << 3 | kind, random);
        let length = match kind {
            0 => {
                put_varint(&mut out, random.u64(..) >> random.u8(..64), random);
                0
            }
            1 => 8,
            2 => {
                let length = random.u64(..6);
                put_varint(&mut out, length, random);
                length
            }
            5 => 4,
            _ => 0,
        };
        // Use bytes that are also valid field keys and lengths.
        out.extend((0..length).map(|_| random.choice([0x0a, 0x10, 0x52, 1]).unwrap()));
    }
    fuzzing::mutate(&mut out, random);
    out
}

#[test]
fn it_reads_what_a_full_parser_reads() {
    fuzzing::run(50_000, |random| {
        let message = message(random);
        let read: Vec<_> = fields(&message).collect();
        let raw: Vec<_> = read
            .iter()
            .flatten()
            .flat_map(|field| field.raw)
            .copied()
            .collect();
        let rest = message.strip_prefix(&raw[..]).unwrap();
        let is_well_formed = read.iter().all(Result::is_ok);
        assert_eq!(is_well_formed, rest.is_empty());
        assert_eq!(is_well_formed, each(&message, |_| Ok(())).is_ok());
        // Groups are the one thing that prost accepts and the gate doesn't.
        let is_group = matches!(decode_key(&mut &*rest), Ok((_, WireType::StartGroup)));
        assert!(is_group || is_well_formed == <()>::decode(&message[..]).is_ok());

        let ours = || {
            let [offset, data] = singular(&message, [2, 10])?;
            Ok::<_, Malformed>(Request {
                name: name(&message)?.to_owned(),
                offset: offset.number()?,
                data: data.bytes()?.to_vec(),
            })
        };
        if let Ok(ours) = ours() {
            assert_eq!(Request::decode(&message[..]).unwrap(), ours);
            let mut renamed = Vec::new();
            rename(&message, "new", &mut renamed).unwrap();
            let expected = Request {
                name: "new".to_owned(),
                ..ours
            };
            assert_eq!(Request::decode(&renamed[..]).unwrap(), expected);
        }
    });
}

#[test]
fn a_message_that_passes_by_its_start_has_no_name_and_no_uncounted_data() {
    fuzzing::run(50_000, |random| {
        let message = message(random);
        for cut in 0..=message.len() {
            let Some(counted) = nameless_data(&message[..cut], message.len()) else {
                continue;
            };
            let mut data = 0;
            for field in fields(&message).map(Result::unwrap) {
                assert_ne!(field.number, 1);
                if let Value::Bytes(bytes) = field.value {
                    data += bytes.len();
                }
            }
            assert_eq!(counted, data);
        }
    });
}
