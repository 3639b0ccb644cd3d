//! Cryptographically secure random values.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::{Error, ErrorKind, Result, Secret};

/// 256 random bits as 43 URL-safe characters.
pub fn secret() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| {
        let cause = format!("the system gave no random bytes: {error}");
        Error::new(ErrorKind::Io, cause, "allow `getrandom` in this sandbox")
    })?;
    Ok(Secret::new(BASE64_URL_SAFE_NO_PAD.encode(bytes)))
}
