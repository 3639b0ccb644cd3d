//! Reads a saved plan's own account of which state, options and code it was made from.
//!
//! `terraform show -json` leaves out the backend and the workspace, and Terraform applies a plan
//! to the backend that the file names, whichever module it is run in. So this opens the file: a
//! zip archive with a protobuf message, the code, and the state. Terraform doesn't promise that
//! format, and OpenTofu can encrypt it, so callers must cope with a file that can't be read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use prost::Message;
use serde::Deserialize;
use zip::ZipArchive;

use super::state_file::StateFile;
use crate::code::{Dialect, Record};
use crate::disk;

/// The only version of the protobuf message since Terraform 0.12.
const FORMAT_VERSION: u64 = 3;
const MAX_ENTRY_BYTES: u64 = 1 << 30;

/// The fields that `tfo` needs of the archive's `tfplan` entry.
#[derive(Message)]
struct PlanMessage {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(string, repeated, tag = "5")]
    targets: Vec<String>,
    #[prost(message, optional, tag = "13")]
    backend: Option<BackendMessage>,
    /// 0 for a normal plan, 1 for `-destroy` and 2 for `-refresh-only`.
    #[prost(int32, tag = "17")]
    mode: i32,
}

#[derive(Message)]
struct BackendMessage {
    #[prost(string, tag = "1")]
    kind: String,
    #[prost(message, optional, tag = "2")]
    config: Option<ValueMessage>,
    #[prost(string, tag = "3")]
    workspace: String,
}

#[derive(Message)]
struct ValueMessage {
    #[prost(bytes = "vec", tag = "1")]
    msgpack: Vec<u8>,
}

pub(crate) struct PlanFile {
    archive: ZipArchive<File>,
    backend: Record,
    workspace: String,
    /// The `-target`, `-destroy` and `-refresh-only` options that it was made with.
    pub(crate) options: Vec<String>,
}

impl PlanFile {
    pub(crate) fn open(path: &Path) -> Option<Self> {
        // Opening a pipe would hang.
        let file = path.is_file().then(|| File::open(path))?.ok()?;
        let mut archive = ZipArchive::new(file).ok()?;
        let plan = PlanMessage::decode(entry(&mut archive, "tfplan")?.as_slice()).ok()?;
        let backend = plan.backend.filter(|_| plan.version == FORMAT_VERSION)?;
        let mode = match plan.mode {
            1 => Some("-destroy".to_owned()),
            2 => Some("-refresh-only".to_owned()),
            _ => None,
        };
        let targets = plan.targets.iter().map(|each| format!("-target={each}"));
        let config: Option<_> = rmp_serde::from_slice(&backend.config?.msgpack).ok()?;
        Some(Self {
            archive,
            backend: Record {
                kind: backend.kind,
                config: config.unwrap_or_default(),
            },
            workspace: backend.workspace,
            options: targets.chain(mode).collect(),
        })
    }

    /// The state that it was made from, if it was made in `folder`.
    pub(crate) fn state(&self, folder: &Path) -> String {
        self.backend.state(&self.workspace, folder)
    }

    /// The state as it was before the plan refreshed it.
    pub(crate) fn previous_state(&mut self) -> Option<StateFile> {
        StateFile::parse(&entry(&mut self.archive, "tfstate-prev")?)
    }

    /// A file of code that has been added, edited or removed since, as a path from `folder`.
    pub(crate) fn changed_code(&mut self, folder: &Path, dialect: Dialect) -> Option<String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Module {
            key: String,
            dir: PathBuf,
        }
        let modules = entry(&mut self.archive, "tfconfig/modules.json")
            .and_then(|json| serde_json::from_slice::<Vec<Module>>(&json).ok());
        let Some(modules) = modules else {
            return Some("its code".to_owned());
        };
        modules.iter().find_map(|module| {
            // A downloaded module may be in another data folder now. If a local one is gone, its
            // caller has changed too.
            let on_disk = disk::list(&folder.join(&module.dir)).ok()?.files;
            let prefix = format!("tfconfig/m-{}/", module.key);
            let in_plan: Vec<PathBuf> = (self.archive.file_names())
                .filter_map(|name| Some(name.strip_prefix(&prefix)?.into()))
                .collect();
            let mut versions = BTreeMap::<String, [Option<Vec<u8>>; 2]>::new();
            for file in dialect.code_files(&in_plan) {
                let name = disk::file_name(file);
                let text = entry(&mut self.archive, &format!("{prefix}{name}"));
                versions.entry(name).or_default()[0] = text;
            }
            for file in dialect.code_files(&on_disk) {
                let text = file.is_file().then(|| std::fs::read(file).ok()).flatten();
                versions.entry(disk::file_name(file)).or_default()[1] = text;
            }
            let (name, _) = versions.iter().find(|(_, [then, now])| then != now)?;
            Some(disk::tidy(&module.dir.join(name)).display().to_string())
        })
    }
}

fn entry(archive: &mut ZipArchive<File>, name: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut reader = archive.by_name(name).ok()?.take(MAX_ENTRY_BYTES);
    reader.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
