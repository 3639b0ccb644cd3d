//! Verifying the outputs that are inlined in an action result. Some backends move those into the
//! CAS, under the digest that stands beside them.

use super::claim::{Claim, Failure, UnverifiablePolicy, mismatch};
use crate::digest::Verifier;
use crate::proxy::wire::{self, Malformed, Single, Value};

// Field numbers of `UpdateActionResultRequest`.
const RESULT: u32 = 3;
const DIGEST_FUNCTION: u32 = 5;
// Of `ActionResult`.
const OUTPUT_FILES: u32 = 2;
const STDOUT: [u32; 2] = [5, 6];
const STDERR: [u32; 2] = [7, 8];
// The field numbers of the data and of its digest in `OutputFile`. The two pairs above have the
// same order.
const CONTENTS: [u32; 2] = [5, 2];

/// `request` is an `UpdateActionResultRequest`.
pub(in crate::proxy) fn verify_inlined(
    request: &[u8],
    lacking: UnverifiablePolicy,
) -> Result<(), Failure> {
    let [result, function] = wire::singular(request, [RESULT, DIGEST_FUNCTION])?;
    let (result, function) = (result.bytes()?, function.number()?);
    let verify =
        |message, numbers| verify_one(wire::singular(message, numbers)?, function, lacking);
    verify(result, STDOUT)?;
    verify(result, STDERR)?;
    for field in wire::fields(result) {
        let field = field?;
        match (field.number, field.value) {
            (OUTPUT_FILES, Value::Bytes(file)) => verify(file, CONTENTS)?,
            (OUTPUT_FILES, _) => return Err(Malformed.into()),
            _ => {}
        }
    }
    Ok(())
}

fn verify_one(
    [data, digest]: [Single<'_>; 2],
    function: u64,
    lacking: UnverifiablePolicy,
) -> Result<(), Failure> {
    let mut data = data.bytes()?;
    // There is nothing to verify unless both inlined data and a digest are present.
    if data.is_empty() || !digest.is_present() {
        return Ok(());
    }
    let Some((digest, compressor)) =
        Claim::read(digest.bytes()?, function, 0)?.expected(lacking)?
    else {
        return Ok(());
    };
    let mut verifier = Verifier::new(digest, compressor);
    let checked = verifier.step(&mut data).map(drop);
    (checked.and_then(|()| verifier.finish())).map_err(|cause| mismatch(digest, cause))
}
