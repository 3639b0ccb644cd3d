//! `reapi-gate check`: loads the config as `serve` would, and reports errors and warnings.

use std::path::Path;

use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, Result};

use super::output::warn;
use crate::audit::Sink;
use crate::config::Config;
use crate::server::LoadedConfig;

pub(super) fn run(cx: &Context, path: &Path, probe: bool) -> Result<()> {
    let loaded = LoadedConfig::new(cx, Config::load(cx, path)?, 1, None)?;
    if let Some(log) = Sink::path(&loaded.config)
        && log
            .parent()
            .is_some_and(|folder| !Path::new(".").join(folder).is_dir())
    {
        return Err(Error::invalid(
            format!("the folder of {} doesn't exist", log.display()),
            "create it, or change `audit_log`",
        ));
    }
    loaded.key_sets.check_files()?;
    warn(loaded.config.warnings());
    if probe {
        loaded.key_sets.refresh();
        let runtime = crate::net::runtime()?;
        let probed = runtime.block_on(async {
            for (issuer, keys) in loaded.key_sets.iter() {
                // A failure has already been logged as a warning. It isn't an error, since the
                // issuer may be reachable only from where the gate runs.
                if keys.fetched().await.is_ok() {
                    cli::print(format_args!("{issuer}: keys fetched ({})", keys.len()))?;
                }
            }
            super::probe::run(&loaded).await
        });
        runtime.shutdown_background();
        probed?;
    }
    for (issuer, keys) in loaded.key_sets.iter() {
        let unusable = keys.unusable_keys().into_iter();
        warn(unusable.map(|key| format!("issuer {issuer}: {key}, so its tokens are refused")));
    }
    let tenants: Vec<_> = loaded
        .proxy
        .routes
        .keys()
        .map(|tenant| tenant.as_str())
        .collect();
    let layered: Vec<_> = (loaded.config.exchange.iter())
        .flat_map(|exchange| exchange.tenants_with_layers())
        .map(|tenant| tenant.as_str())
        .collect();
    let layers = match layered.is_empty() {
        true => String::new(),
        false => format!("; layers on {}", layered.join(", ")),
    };
    cli::print(format_args!(
        "{} is valid: mode {}, tenants {}{layers}",
        path.display(),
        loaded.proxy.policy.mode.name(),
        tenants.join(", ")
    ))
}
