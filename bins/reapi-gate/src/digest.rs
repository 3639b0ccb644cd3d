//! Blob digests, and checking that a stream of bytes, plain or compressed, matches one.

use std::fmt;

use aws_lc_rs::digest::{Context, SHA256};
use zstd::zstd_safe::{DCtx, DParameter, InBuffer, OutBuffer};

/// Both supported functions give 32 bytes.
const HASH_BYTES: usize = 32;
/// The most that one [`Verifier::step`] decompresses.
const STEP_BYTES: u64 = 128 << 10;
/// A zstd frame may ask the decoder to remember at most 2^25 bytes (32 MiB). Compression levels up
/// to 20 stay within that.
const MAX_WINDOW_LOG: u32 = 25;
/// An upper bound on what a zstd decoder uses besides its window: its tables and its input buffer.
const DECODER_BYTES: u64 = 256 << 10;

/// The digest functions that the gate can compute, with their numbers in the Remote Execution API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Sha256 = 1,
    Blake3 = 9,
}

impl Function {
    /// From a request's `digest_function`. When that is unset, the length of the hash decides.
    pub(crate) fn from_number(number: u64, hash_len: usize) -> Option<Self> {
        match number {
            0 => Self::from_name(None, hash_len),
            1 => Some(Self::Sha256),
            9 => Some(Self::Blake3),
            _ => None,
        }
    }

    /// From the optional segment of a ByteStream resource name.
    pub(crate) fn from_name(name: Option<&str>, hash_len: usize) -> Option<Self> {
        match name {
            None if hash_len == 2 * HASH_BYTES => Some(Self::Sha256),
            Some("sha256") => Some(Self::Sha256),
            Some("blake3") => Some(Self::Blake3),
            _ => None,
        }
    }
}

/// The encodings of uploaded data that the gate can decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compressor {
    Identity,
    Zstd,
}

impl Compressor {
    /// From the `compressor` of a blob in a batch.
    pub(crate) fn from_number(number: u64) -> Option<Self> {
        match number {
            0 => Some(Self::Identity),
            1 => Some(Self::Zstd),
            _ => None,
        }
    }

    /// From the optional segment of a ByteStream resource name.
    pub(crate) fn from_name(name: Option<&str>) -> Option<Self> {
        match name {
            None | Some("identity") => Some(Self::Identity),
            Some("zstd") => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// The hash and size of a blob's uncompressed bytes. It is displayed as `HASH/SIZE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Digest {
    pub(crate) function: Function,
    pub(crate) hash: [u8; HASH_BYTES],
    pub(crate) size: u64,
}

impl Digest {
    /// `None` unless `hex` is 64 lowercase hexadecimal digits and `size` fits the API's `int64`.
    pub(crate) fn parse(function: Function, hex: &[u8], size: u64) -> Option<Self> {
        // A table has no branches to mispredict, which matters for a call with many digests.
        const VALUES: [u8; 256] = {
            let (mut values, mut value) = ([u8::MAX; 256], 0);
            while value < 16 {
                values[b"0123456789abcdef"[value] as usize] = value as u8;
                value += 1;
            }
            values
        };
        let digits: &[u8; 2 * HASH_BYTES] = hex.try_into().ok()?;
        let (mut hash, mut all_bits) = ([0; HASH_BYTES], 0);
        for (byte, pair) in hash.iter_mut().zip(digits.as_chunks::<2>().0) {
            let [high, low] = pair.map(|digit| VALUES[usize::from(digit)]);
            all_bits |= high | low;
            *byte = (high << 4) | low;
        }
        let is_valid = all_bits < 16 && i64::try_from(size).is_ok();
        is_valid.then_some(Self {
            function,
            hash,
            size,
        })
    }

    pub(crate) fn of(function: Function, blob: &[u8]) -> Self {
        let mut hasher = Hasher::new(function);
        hasher.update(blob);
        Self {
            function,
            hash: hasher.finish(),
            size: blob.len() as u64,
        }
    }

    pub(crate) fn hex(&self) -> String {
        hex::encode(self.hash)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hex(), self.size)
    }
}

/// Why some bytes are not the blob that a digest names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mismatch {
    TooLong,
    TooShort,
    WrongHash,
    BadCompression,
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLong => "the data is longer than its digest says",
            Self::TooShort => "the data is shorter than its digest says",
            Self::WrongHash => "the data has another hash than its digest says",
            Self::BadCompression => "the data is not complete zstd with a window of up to 32 MiB",
        })
    }
}

/// Checks a blob against its digest as its bytes arrive, without keeping them.
pub(crate) struct Verifier {
    progress: Progress,
    decoder: Option<Decoder>,
}

impl Verifier {
    pub(crate) fn new(digest: Digest, compressor: Compressor) -> Self {
        Self {
            progress: Progress {
                digest,
                hasher: Some(Hasher::new(digest.function)),
                seen: 0,
                is_verified: false,
            },
            decoder: (compressor == Compressor::Zstd).then(|| Decoder::new(digest.size)),
        }
    }

    /// Consumes some of `input` and returns the next uncompressed bytes, or `None` once it needs
    /// more input. Call it in a loop. It returns no byte past the digest's size, and returns the
    /// blob's last byte only if the hash is right, so whoever gets a whole blob gets a correct one.
    pub(crate) fn step<'a, 'input: 'a>(
        &'a mut self,
        input: &mut &'input [u8],
    ) -> Result<Option<&'a [u8]>, Mismatch> {
        let plain = match &mut self.decoder {
            Some(decoder) => decoder.decode(input)?,
            None => std::mem::take(input),
        };
        if plain.is_empty() {
            return Ok(None);
        }
        self.progress.add(plain)?;
        Ok(Some(plain))
    }

    /// Succeeds if the input so far is exactly the blob.
    pub(crate) fn finish(&mut self) -> Result<(), Mismatch> {
        if (self.decoder.as_ref()).is_some_and(|decoder| decoder.is_inside_frame) {
            return Err(Mismatch::BadCompression);
        }
        self.progress.check()
    }

    /// The memory that decompression uses now. It grows with the output, up to the window's size.
    pub(crate) fn memory(&self) -> usize {
        self.decoder.as_ref().map_or(0, |decoder| {
            let allocated = decoder.context.as_ref().map_or(0, DCtx::sizeof) as u64;
            let touched = DECODER_BYTES + self.progress.seen;
            allocated.min(touched) as usize + decoder.output.capacity()
        })
    }
}

/// How much of a blob's uncompressed bytes has been hashed.
struct Progress {
    digest: Digest,
    /// `None` once the hash has been compared.
    hasher: Option<Hasher>,
    seen: u64,
    is_verified: bool,
}

impl Progress {
    fn add(&mut self, plain: &[u8]) -> Result<(), Mismatch> {
        self.seen = self.seen.saturating_add(plain.len() as u64);
        if let Some(hasher) = &mut self.hasher {
            hasher.update(plain);
        }
        if self.seen < self.digest.size {
            return Ok(());
        }
        self.check()
    }

    fn check(&mut self) -> Result<(), Mismatch> {
        match self.seen.cmp(&self.digest.size) {
            std::cmp::Ordering::Less => return Err(Mismatch::TooShort),
            std::cmp::Ordering::Greater => return Err(Mismatch::TooLong),
            std::cmp::Ordering::Equal => {}
        }
        if let Some(hasher) = self.hasher.take() {
            self.is_verified = hasher.finish() == self.digest.hash;
        }
        self.is_verified.then_some(()).ok_or(Mismatch::WrongHash)
    }
}

enum Hasher {
    Sha256(Context),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    fn new(function: Function) -> Self {
        match function {
            Function::Sha256 => Self::Sha256(Context::new(&SHA256)),
            Function::Blake3 => Self::Blake3(Box::default()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(context) => context.update(bytes),
            Self::Blake3(hasher) => {
                hasher.update(bytes);
            }
        }
    }

    fn finish(self) -> [u8; HASH_BYTES] {
        match self {
            Self::Sha256(context) => {
                let mut hash = [0; HASH_BYTES];
                hash.copy_from_slice(context.finish().as_ref());
                hash
            }
            Self::Blake3(hasher) => hasher.finalize().into(),
        }
    }
}

/// A zstd decoder whose output per call is bounded, however far the input expands.
struct Decoder {
    /// `None` if there was no memory for it.
    context: Option<DCtx<'static>>,
    output: Vec<u8>,
    is_inside_frame: bool,
}

impl Decoder {
    fn new(blob_size: u64) -> Self {
        let limited = |mut context: DCtx<'static>| {
            let limit = DParameter::WindowLogMax(MAX_WINDOW_LOG);
            context.set_parameter(limit).ok().map(|_| context)
        };
        Self {
            context: DCtx::try_create().and_then(limited),
            // One byte more than the blob is enough to notice that the data is too long.
            output: Vec::with_capacity(blob_size.saturating_add(1).min(STEP_BYTES) as usize),
            is_inside_frame: false,
        }
    }

    /// Returns no bytes only when all of `input` is consumed.
    fn decode(&mut self, input: &mut &[u8]) -> Result<&[u8], Mismatch> {
        let context = self.context.as_mut().ok_or(Mismatch::BadCompression)?;
        // If the last call filled the buffer, zstd may have more output without more input.
        let mut has_more = self.is_inside_frame && self.output.len() == self.output.capacity();
        self.output.clear();
        while self.output.is_empty() && (std::mem::take(&mut has_more) || !input.is_empty()) {
            let mut from = InBuffer::around(input);
            let wanted = context
                .decompress_stream(&mut OutBuffer::around(&mut self.output), &mut from)
                .map_err(|_| Mismatch::BadCompression)?;
            *input = &input[from.pos()..];
            self.is_inside_frame = wanted != 0;
        }
        Ok(&self.output)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// What a verifier hands out when it gets `data` in pieces, and its verdict.
    fn verify(
        digest: Digest,
        compressor: Compressor,
        data: &[u8],
        piece: usize,
    ) -> (Vec<u8>, Result<(), Mismatch>) {
        let (mut verifier, mut output) = (Verifier::new(digest, compressor), Vec::new());
        let mut run = || {
            for mut input in data.chunks(piece) {
                while let Some(plain) = verifier.step(&mut input)? {
                    output.extend_from_slice(plain);
                }
            }
            verifier.finish()
        };
        let verdict = run();
        (output, verdict)
    }

    fn compress(blob: &[u8]) -> Vec<u8> {
        zstd::encode_all(blob, 1).unwrap()
    }

    #[test]
    fn the_empty_blob_has_its_published_hashes() {
        assert_eq!(
            [Function::Sha256, Function::Blake3].map(|f| Digest::of(f, b"").to_string()),
            [
                "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855/0",
                "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262/0"
            ]
        );
    }

    #[test]
    fn only_a_canonical_digest_is_parsed() {
        let digest = Digest::of(Function::Sha256, b"a");
        let parse = |hex: &str, size| Digest::parse(Function::Sha256, hex.as_bytes(), size);
        assert_eq!(parse(&digest.hex(), 1), Some(digest));
        assert_eq!(parse(&digest.hex().to_uppercase(), 1), None);
        assert_eq!(parse(&digest.hex()[2..], 1), None);
        assert_eq!(parse(&digest.hex(), u64::MAX), None);
    }

    #[test]
    fn a_bomb_is_refused_in_the_first_step_past_its_size() {
        let (blob, bomb) = (vec![0; 300_000], compress(&vec![0; 16 << 20]));
        let mut verifier = Verifier::new(Digest::of(Function::Sha256, &blob), Compressor::Zstd);
        let mut input = &bomb[..];
        let steps = [(); 3].map(|()| verifier.step(&mut input).map(|plain| plain.is_some()));
        assert_eq!(steps, [Ok(true), Ok(true), Err(Mismatch::TooLong)]);
        assert!(verifier.memory() < 1 << 20);
    }

    #[test]
    fn a_frame_that_asks_for_a_huge_window_is_refused() {
        let digest = Digest::of(Function::Sha256, b"a");
        // The magic number, a header whose only field is the window, and one raw block.
        let frame = |log: u8| [0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3, 9, 0, 0, b'a'];
        let verdicts = [25, 26].map(|log| verify(digest, Compressor::Zstd, &frame(log), 3).1);
        assert_eq!(verdicts, [Ok(()), Err(Mismatch::BadCompression)]);
    }

    proptest! {
        #[test]
        fn a_correct_blob_passes_in_any_pieces_and_frames(
            unit in vec(any::<u8>(), 0..40),
            repeats in prop::sample::select(&[0, 1, 7, 4096, 1 << 14][..]),
            piece in 1..5000usize,
            split in any::<prop::sample::Index>(),
            function in prop::sample::select(&[Function::Sha256, Function::Blake3][..]),
        ) {
            let blob = unit.repeat(repeats);
            let digest = Digest::of(function, &blob);
            let (first, second) = blob.split_at(split.index(blob.len() + 1));
            let frames = [compress(first), compress(second)].concat();
            for (compressor, data) in [(Compressor::Identity, &blob), (Compressor::Zstd, &frames)] {
                prop_assert!(verify(digest, compressor, data, piece) == (blob.clone(), Ok(())));
            }
        }

        #[test]
        fn a_wrong_blob_is_never_handed_out_whole(
            blob in vec(0..2u8, 0..6),
            sent in vec(0..2u8, 0..6),
            piece in 1..9usize,
        ) {
            let digest = Digest::of(Function::Sha256, &blob);
            for (compressor, data) in [(Compressor::Identity, sent.clone()), (Compressor::Zstd, compress(&sent))] {
                let (output, verdict) = verify(digest, compressor, &data, piece);
                prop_assert_eq!(verdict.is_ok(), sent == blob);
                prop_assert!(output == blob || output.len() < blob.len());
            }
        }

        #[test]
        fn compressed_data_that_is_cut_short_or_has_a_tail_is_refused(
            blob in vec(any::<u8>(), 1..50),
            cut in 1..9usize,
            tail in vec(any::<u8>(), 1..7),
        ) {
            let (digest, data) = (Digest::of(Function::Sha256, &blob), compress(&blob));
            for data in [data[..data.len() - cut].to_vec(), [data, tail].concat()] {
                prop_assert!(verify(digest, Compressor::Zstd, &data, 7).1.is_err());
            }
        }
    }
}
