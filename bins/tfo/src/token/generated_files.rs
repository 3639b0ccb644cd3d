//! The files that keep a project's token between runs, in the `infra/` layout.
//!
//! `development.local.tfvars` holds the values, and `.token_metadata` says whose they are and when
//! they expire. The two are changed together, under a lock.

use std::path::Path;

use hallpass_core::google::Credentials;
use hallpass_core::internal::lock::Lock;
use hallpass_core::internal::{files, text};
use hallpass_core::{Context, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::lifetime::MARGIN;
use super::tfvars::{self, Values};
use crate::repo::{AccountConfig, GENERATED};

const TFVARS: &str = GENERATED[0];
const METADATA: &str = GENERATED[1];
const LOCK: &str = GENERATED[2];

/// The identity and config that the files were written for. Any difference means a new token.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
struct Owner {
    version: u32,
    source_account: String,
    service_account: String,
    /// A hash of the source's identity, the endpoints and the config.
    configuration: String,
}

#[derive(Deserialize, Serialize)]
struct Metadata {
    #[serde(flatten)]
    owner: Owner,
    written_at: Timestamp,
    expires_at: Option<Timestamp>,
    tfvars_sha256: String,
}

impl Metadata {
    fn is_usable(&self, owner: &Owner, now: Timestamp) -> bool {
        let has_time_left = self.expires_at.is_some_and(|expiry| {
            now.duration_until(expiry)
                .try_into()
                .is_ok_and(|left: std::time::Duration| left > MARGIN)
        });
        // After the clock has gone back, the expiry can't be trusted.
        self.owner == *owner && self.written_at.as_second() <= now.as_second() && has_time_left
    }
}

/// A project's generated files, locked.
pub(super) struct GeneratedFiles<'a> {
    folder: &'a Path,
    owner: Owner,
    lock: Lock,
}

impl<'a> GeneratedFiles<'a> {
    pub(super) fn lock(
        cx: &Context,
        folder: &'a Path,
        config: &AccountConfig,
        credentials: &Credentials,
    ) -> Result<Self> {
        let names = &config.names;
        let azure = config
            .azure
            .as_ref()
            .map(|azure| [&azure.client_id, &azure.secret_name, &azure.secrets_project]);
        let configuration = serde_json::json!([
            credentials.fingerprint(),
            names.gcp_access_token,
            names.azure_client_id,
            names.azure_client_secret,
            azure
        ]);
        let owner = Owner {
            version: 1,
            source_account: credentials.source_account(),
            service_account: config.service_account.to_string(),
            configuration: hash(&configuration.to_string()),
        };
        Ok(Self {
            folder,
            owner,
            lock: Lock::acquire(cx, &folder.join(LOCK))?,
        })
    }

    /// The stored values, unless they are for another owner, nearly expired or damaged.
    pub(super) fn read(&self, now: Timestamp) -> Option<Values> {
        let metadata: Metadata =
            serde_json::from_str(&text::read(&self.folder.join(METADATA)).ok()?).ok()?;
        let text = text::read(&self.folder.join(TFVARS)).ok()?;
        (metadata.is_usable(&self.owner, now) && metadata.tfvars_sha256 == hash(&text))
            .then(|| tfvars::parse(&text))?
    }

    /// Removes the metadata first, so that a crash never leaves it describing a different var-file.
    pub(super) fn write(
        &self,
        values: &Values,
        expires_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<()> {
        let text = tfvars::render(values);
        let metadata = Metadata {
            owner: self.owner.clone(),
            written_at: now,
            expires_at,
            tfvars_sha256: hash(text.expose()),
        };
        files::remove(&self.folder.join(METADATA))?;
        files::write(
            &self.lock,
            &self.folder.join(TFVARS),
            text.expose().as_bytes(),
        )?;
        files::write(
            &self.lock,
            &self.folder.join(METADATA),
            format!("{:#}\n", serde_json::json!(metadata)).as_bytes(),
        )
    }
}

/// Removes a project's generated files, and returns their number. The lock file stays, since
/// another run may hold it.
pub(crate) fn remove_generated(cx: &Context, folder: &Path) -> Result<usize> {
    let paths = [METADATA, TFVARS]
        .map(|name| [folder.join(name), folder.join(format!("{name}.tmp"))])
        .concat();
    if !paths.iter().any(|path| path.exists()) {
        return Ok(0);
    }
    let _lock = Lock::acquire(cx, &folder.join(LOCK))?;
    paths
        .iter()
        .map(|path| files::remove(path).map(usize::from))
        .sum()
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}
