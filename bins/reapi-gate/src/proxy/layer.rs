//! Layers: private parts of a tenant's action cache, kept at the backend under keys of their own.
//!
//! A layer's key for an action is a hash of the token's issuer, the tenant, the layer's name and the
//! action's hash, and its last digits are [`MARK`]. Keys aren't secret, since anyone who knows those
//! four values can compute one. What keeps layers apart is that the gate refuses every request that
//! names an action whose hash has the mark. So the keys that callers can name and the keys of layers
//! are disjoint, and the only way to a layer's entry is through a token with that layer.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA512};

use super::fields::{self, ACTION_DIGEST, DIGEST_HASH};
use super::messages::Frame;
use super::target::malformed;
use super::wire::{self, Malformed, Value};
use crate::policy::{Caller, Reason, Refusal, Rpc, Tenant};

/// The text `hp-layer` in hexadecimal. A real hash ends like this once in 2^64 times. It is at the
/// end of a key because backends choose shards and folders by the start.
const MARK: &str = "68702d6c61796572";
/// The lengths of hashes from SHA-1 to SHA-512, in hexadecimal digits. A shorter hash would leave
/// so few digits beside the mark that a caller could find a collision with another layer's key.
const HASH_DIGITS: std::ops::RangeInclusive<usize> = 40..=128;
/// The prefix of the hashed data, for domain separation. A protobuf message can't start with a zero
/// byte, so the data can never equal an `Action`.
const DOMAIN: &[u8] = b"\0hallpass layer 1";

/// The field number of the action's digest in an `ExecuteRequest`.
const EXECUTED_ACTION: u32 = 6;

/// One caller's layer at one tenant.
pub(super) struct Layer<'a> {
    caller: Arc<Caller>,
    tenant: &'a Tenant,
}

impl<'a> Layer<'a> {
    /// `None` if the caller's token has no layer.
    pub(super) fn of(caller: &Arc<Caller>, tenant: &'a Tenant) -> Option<Self> {
        caller.layer.is_some().then(|| Self {
            caller: Arc::clone(caller),
            tenant,
        })
    }

    /// A copy of `request`, a GetActionResult or an UpdateActionResult, with the layer's key in place
    /// of the action's hash. `None` if the request has no hash that a key can be made for.
    pub(super) fn rekey(&self, request: &Frame) -> Result<Option<Frame>, Malformed> {
        let request = request.message();
        let digest = fields::digest(request, ACTION_DIGEST)?;
        let Some((hash, size)) = digest.filter(|(hash, _)| HASH_DIGITS.contains(&hash.len()))
        else {
            return Ok(None);
        };
        let name = self.caller.layer.as_deref().unwrap_or_default();
        let key = key([&self.caller.iss, self.tenant.as_str(), name], hash);
        let copy = Frame::build(request.len(), |out| {
            let mut key = Some(key);
            wire::each(request, |field| {
                if field.number != ACTION_DIGEST {
                    out.extend_from_slice(field.raw);
                } else if let Some(key) = key.take() {
                    fields::put_digest(out, ACTION_DIGEST, &key, size);
                }
                Ok(())
            })
        });
        copy.map(Some)
    }
}

/// The key is as long as `hash`, since backends check the length. Changing how it is made would
/// empty every stored layer.
fn key(owner: [&str; 3], hash: &[u8]) -> String {
    let mut context = Context::new(&SHA512);
    context.update(DOMAIN);
    for part in owner.map(str::as_bytes).into_iter().chain([hash]) {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    let mut key = hex::encode(context.finish());
    key.truncate(hash.len().saturating_sub(MARK.len()));
    key + MARK
}

/// Refuses a request that names a layer's key as its action.
pub(super) fn refuse_named_key(rpc: Rpc, request: &[u8], is_trusted: bool) -> Result<(), Refusal> {
    let number = match rpc {
        Rpc::GetActionResult | Rpc::UpdateActionResult => ACTION_DIGEST,
        Rpc::Execute => EXECUTED_ACTION,
        _ => return Ok(()),
    };
    // A field may be repeated, so every value that some parser could choose is checked.
    for field in wire::fields(request) {
        let field = field.map_err(malformed)?;
        let (true, Value::Bytes(digest)) = (field.number == number, field.value) else {
            continue;
        };
        for part in wire::fields(digest) {
            let part = part.map_err(malformed)?;
            if let (DIGEST_HASH, Value::Bytes(hash)) = (part.number, part.value) {
                check_hash(hash, is_trusted)?;
            }
        }
    }
    Ok(())
}

/// Refuses a hash that a lenient backend may read as a layer's key. That includes a key in upper
/// case or with more digits after it, and for an untrusted caller, any hash with spaces or escapes
/// in it.
fn check_hash(hash: &[u8], is_trusted: bool) -> Result<(), Refusal> {
    let is_mark = |digits: &[u8]| digits.eq_ignore_ascii_case(MARK.as_bytes());
    if hash.windows(MARK.len()).any(is_mark) {
        Err(Reason::ReservedDigest.because(
            "this hash is reserved for the entries of layers; name the action's own digest",
        ))
    } else if !is_trusted && !hash.iter().all(u8::is_ascii_alphanumeric) {
        Err(Reason::MalformedRequest.because("the action's hash is not hexadecimal"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Stored layers must survive an upgrade, and replicas that run different releases share them.
    #[test]
    fn the_key_of_a_stored_layer_stays_the_same() {
        let owner = ["https://cache.example.com", "spoke-web", "pull/7"];
        assert_eq!(
            key(owner, "a".repeat(64).as_bytes()),
            "9cefbdd00bdbe0e2f6ce0a87781951b5d581d784d14658fa68702d6c61796572"
        );
    }

    proptest! {
        #[test]
        fn keys_are_equal_only_for_one_owner_and_action(
            owners in prop::array::uniform2(prop::array::uniform3("a{0,1}")),
            hashes in prop::array::uniform2("[01]0{63}"),
        ) {
            let [first, second] = [0, 1].map(|i| key(owners[i].each_ref().map(|s| &**s), hashes[i].as_bytes()));
            prop_assert_eq!(first == second, owners[0] == owners[1] && hashes[0] == hashes[1]);
        }

        #[test]
        fn a_key_looks_like_its_hash_and_no_caller_can_name_it(
            hash in "[0-9a-f]{40,128}",
            suffix in "[0-9a-f]{0,2}",
            is_trusted: bool,
        ) {
            let key = key(["issuer", "tenant", "layer"], hash.as_bytes());
            prop_assert!(key.len() == hash.len() && key.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')));
            prop_assert_eq!(check_hash(hash.as_bytes(), is_trusted), Ok(()));
            for spelling in [key.to_uppercase(), key + &suffix] {
                let refused = check_hash(spelling.as_bytes(), is_trusted).map_err(|refusal| refusal.reason);
                prop_assert_eq!(refused, Err(Reason::ReservedDigest));
            }
        }
    }
}
