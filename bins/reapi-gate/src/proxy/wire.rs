//! Protobuf's wire format, one level at a time.
//!
//! Parsers disagree about groups, oversized tags and a field that comes twice. All are refused, so
//! that the gate and a backend can't read different values from one message.

use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Fixed,
}

pub(crate) struct Field<'a> {
    pub(crate) number: u32,
    pub(crate) value: Value<'a>,
    /// The whole field as it was written.
    pub(crate) raw: &'a [u8],
}

/// The fields of `message`, in order. It ends after the first error.
pub(crate) fn fields(mut message: &[u8]) -> impl Iterator<Item = Result<Field<'_>, Malformed>> {
    std::iter::from_fn(move || {
        let field = (!message.is_empty()).then(|| take_field(&mut message))?;
        if field.is_err() {
            message = &[];
        }
        Some(field)
    })
}

fn take_field<'a>(message: &mut &'a [u8]) -> Result<Field<'a>, Malformed> {
    let start = *message;
    let (number, kind) = decode_key(message).map_err(|_| Malformed)?;
    let varint = |rest: &mut &[u8]| decode_varint(rest).map_err(|_| Malformed);
    let value = match kind {
        WireType::Varint => Some(Value::Number(varint(message)?)),
        WireType::LengthDelimited => {
            let length = usize::try_from(varint(message)?).map_err(|_| Malformed)?;
            message.split_off(..length).map(Value::Bytes)
        }
        WireType::ThirtyTwoBit => message.split_off(..4).map(|_| Value::Fixed),
        WireType::SixtyFourBit => message.split_off(..8).map(|_| Value::Fixed),
        WireType::StartGroup | WireType::EndGroup => None,
    };
    Ok(Field {
        number,
        value: value.ok_or(Malformed)?,
        raw: &start[..start.len() - message.len()],
    })
}

/// Calls `visit` with each field of `message`.
pub(crate) fn each<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(Field<'a>) -> Result<(), Malformed>,
) -> Result<(), Malformed> {
    while !message.is_empty() {
        visit(take_field(&mut message)?)?;
    }
    Ok(())
}

/// A field that occurs at most once. When it is absent, it reads as its type's default.
#[derive(Clone, Copy)]
pub(crate) struct Single<'a>(Option<Value<'a>>);

impl<'a> Single<'a> {
    pub(crate) fn is_present(self) -> bool {
        self.0.is_some()
    }

    /// Its value as bytes, a string or a message.
    pub(crate) fn bytes(self) -> Result<&'a [u8], Malformed> {
        match self.0 {
            None => Ok(&[]),
            Some(Value::Bytes(bytes)) => Ok(bytes),
            Some(_) => Err(Malformed),
        }
    }

    /// Its value as an integer, a boolean or an enum.
    pub(crate) fn number(self) -> Result<u64, Malformed> {
        match self.0 {
            None => Ok(0),
            Some(Value::Number(number)) => Ok(number),
            Some(_) => Err(Malformed),
        }
    }
}

/// The fields of `message` with these `numbers`. It is an error if one of them occurs twice.
pub(crate) fn singular<const N: usize>(
    message: &[u8],
    numbers: [u32; N],
) -> Result<[Single<'_>; N], Malformed> {
    let mut found = [None; N];
    each(message, |field| {
        let at = numbers.iter().position(|&number| number == field.number);
        match at.and_then(|at| found[at].replace(field.value)) {
            Some(_) => Err(Malformed),
            None => Ok(()),
        }
    })?;
    Ok(found.map(Single))
}

/// Whether `message` is well-formed and each of its fields has one of these `numbers`.
pub(crate) fn has_only(message: &[u8], numbers: &[u32]) -> bool {
    fields(message).all(|field| field.is_ok_and(|field| numbers.contains(&field.number)))
}

/// Field 1 as text, empty when absent. Every request but a build event names its instance,
/// resource or operation there, and so does an `Operation`.
pub(crate) fn name(message: &[u8]) -> Result<&str, Malformed> {
    let [name] = singular(message, [1])?;
    str::from_utf8(name.bytes()?).map_err(|_| Malformed)
}

/// The last value of field `number` in `message`, which is the one that a parser keeps.
pub(crate) fn last(message: &[u8], number: u32) -> Result<Option<Value<'_>>, Malformed> {
    let mut found = None;
    each(message, |field| {
        if field.number == number {
            found = Some(field.value);
        }
        Ok(())
    })?;
    Ok(found)
}

/// Decides from `start`, the first bytes of a message of `length` bytes, that the message has no
/// field 1. That is possible when everything after `start` lies inside one field, as with the data
/// of a blob's chunk. Returns the total size of the length-delimited fields, or `None` if there may
/// be a field 1.
pub(super) fn nameless_data(mut start: &[u8], length: usize) -> Option<usize> {
    let missing = length.saturating_sub(start.len());
    let mut data = 0;
    while !start.is_empty() {
        let (Ok((2.., kind)), Ok(value)) = (decode_key(&mut start), decode_varint(&mut start))
        else {
            return None;
        };
        match (kind, usize::try_from(value)) {
            (WireType::Varint, _) => {}
            (WireType::LengthDelimited, Ok(size)) if size <= start.len() => {
                start = &start[size..];
                data += size;
            }
            (WireType::LengthDelimited, Ok(size)) => {
                return (size - start.len() == missing).then(|| data + size);
            }
            _ => return None,
        }
    }
    (missing == 0).then_some(data)
}

/// Appends `message` to `out`, with `name` as its field 1.
pub(crate) fn rename(message: &[u8], name: &str, out: &mut Vec<u8>) -> Result<(), Malformed> {
    if !name.is_empty() {
        put_bytes(out, 1, name.as_bytes());
    }
    each(message, |field| {
        if field.number != 1 {
            out.extend_from_slice(field.raw);
        }
        Ok(())
    })
}

pub(crate) fn put_bytes(out: &mut Vec<u8>, number: u32, bytes: &[u8]) {
    put_length(out, number, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends the start of a field, whose `length` bytes must be appended next.
pub(crate) fn put_length(out: &mut Vec<u8>, number: u32, length: u64) {
    encode_key(number, WireType::LengthDelimited, out);
    encode_varint(length, out);
}

pub(crate) fn put_number(out: &mut Vec<u8>, number: u32, value: u64) {
    encode_key(number, WireType::Varint, out);
    encode_varint(value, out);
}

#[cfg(test)]
mod fuzz;

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use prost::Message;

    use super::*;

    #[derive(Clone, PartialEq, Message)]
    struct Named {
        #[prost(string, tag = "1")]
        name: String,
        #[prost(bytes, repeated, tag = "2")]
        rest: Vec<Vec<u8>>,
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(4000))]

        #[test]
        fn renaming_changes_nothing_else(old in ".{0,9}", new in ".{0,9}", rest in vec(vec(any::<u8>(), 0..9), 0..3)) {
            let mut renamed = Vec::new();
            rename(&Named { name: old, rest: rest.clone() }.encode_to_vec(), &new, &mut renamed).unwrap();
            prop_assert_eq!(renamed, Named { name: new, rest }.encode_to_vec());
        }
    }

    #[test]
    fn a_chunk_of_a_blob_is_known_by_its_start() {
        assert_eq!(nameless_data(b"\x10\x07\x52\x03a", 7), Some(3));
        assert_eq!(nameless_data(b"\x10\x07\x52\x03a", 9), None);
    }

    #[test]
    fn what_parsers_disagree_about_is_refused() {
        for message in [
            &b"\x0a\x01a\x0a\x01b"[..],
            b"\x0a\x01a\x8a\x00\x01b",
            b"\x0a\x01a\x8a\x80\x80\x80\x10\x01b",
            b"\x13\x0a\x01a\x14",
            b"\x08\x01",
            b"\x0a\x05a",
            b"\x0a\x01\xff",
            b"\x00\x00",
        ] {
            assert_eq!(name(message), Err(Malformed), "{message:?}");
        }
    }
}
