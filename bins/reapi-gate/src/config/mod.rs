//! `gate.toml`: reading it, and refusing what can't be meant.

mod exchange;
mod file;
mod issuer;
mod validate;
mod values;

use std::path::Path;

pub(crate) use exchange::{Exchange, LoginOffer, Section};
pub(crate) use file::{Config, TenantEntry};
use hallpass_core::internal::{check_version, parse, text};
use hallpass_core::{Context, Error, Result};
pub(crate) use issuer::{Issuer, KeySource, Subject};

use crate::policy::Mode;

/// Variables that override `mode`. The first that is set wins.
const MODE_VARS: [&str; 2] = ["GF_REAPI_AUTHZ_MODE", "AUTHZ_ENFORCEMENT_MODE"];

/// Returns the error `cause; next_step` unless the condition holds.
macro_rules! require {
    ($condition:expr, $cause:literal, $next_step:expr) => {
        let holds: bool = $condition;
        if !holds {
            return Err(hallpass_core::Error::invalid(format!($cause), $next_step));
        }
    };
}
use require;

impl Config {
    /// Reads and validates `path`, but none of the files that it names.
    pub(crate) fn load(cx: &Context, path: &Path) -> Result<Self> {
        let mut config: Self = parse::toml(&text::read(path)?, path.display())?;
        check_version(Some(config.version), path)?;
        config.folder = path.parent().unwrap_or(Path::new("")).to_owned();
        if let Some((name, value)) = MODE_VARS
            .iter()
            .find_map(|name| Some((name, cx.var(name)?)))
        {
            config.mode = Mode::parse(&value).ok_or_else(|| {
                Error::invalid(
                    format!("{name} is `{value}`"),
                    "set it to off, warn or enforce",
                )
            })?;
        }
        config
            .validate()
            .map_err(|error| error.during(path.display()))?;
        Ok(config)
    }
}
