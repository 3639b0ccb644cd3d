//! `gate.toml`: reading it, and refusing what can't be meant.

mod file;
mod validate;
mod values;

use std::path::Path;

pub(crate) use file::{
    Config, Developers, Exchange, GitHub, Issuer, KeySource, Subject, TenantEntry,
};
use hallpass_core::internal::{check_version, parse, text};
use hallpass_core::{Context, Error, Result};

use crate::policy::Mode;

/// Variables that override `mode`. The first that is set wins.
const MODE_VARS: [&str; 2] = ["GF_REAPI_AUTHZ_MODE", "AUTHZ_ENFORCEMENT_MODE"];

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
