//! What identifies a provider's package, and the folder layout that Terraform keeps packages in.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk;

/// One version of one provider.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Release {
    /// `HOST/NAMESPACE/TYPE`.
    address: String,
    version: String,
}

/// A release as built for one platform, such as `linux_amd64`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Package {
    pub(super) release: Release,
    pub(super) platform: String,
}

impl Release {
    /// `None` unless every part is a plain name. A release is used as a path, so a part such as
    /// `..` could otherwise escape from the folder.
    pub(super) fn new(address: &str, version: &str) -> Option<Self> {
        let is_name = |part: &str| {
            part.starts_with(char::is_alphanumeric)
                && part
                    .chars()
                    .all(|c| c.is_alphanumeric() || ".-_+:".contains(c))
        };
        let parts: Vec<_> = address.split('/').chain([version]).collect();
        (parts.len() == 4 && parts.into_iter().all(is_name)).then(|| Self {
            address: address.to_owned(),
            version: version.to_owned(),
        })
    }

    pub(super) fn address(&self) -> &str {
        &self.address
    }

    pub(super) fn version(&self) -> &str {
        &self.version
    }

    /// The last part of its address, such as `google`.
    pub(super) fn type_name(&self) -> &str {
        self.address.rsplit('/').next().unwrap_or_default()
    }

    /// Its packages under `root`, for any platform.
    pub(super) fn packages_in(&self, root: &Path) -> Vec<Package> {
        let package = |path: PathBuf| Package {
            release: self.clone(),
            platform: disk::file_name(&path),
        };
        children(&root.join(self.to_string()))
            .map(package)
            .collect()
    }
}

impl Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.version)
    }
}

impl From<Release> for String {
    fn from(release: Release) -> Self {
        release.to_string()
    }
}

impl TryFrom<String> for Release {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.rsplit_once('/')
            .and_then(|(address, version)| Self::new(address, version))
            .ok_or("expected HOST/NAMESPACE/TYPE/VERSION")
    }
}

impl Package {
    /// `root/HOST/NAMESPACE/TYPE/VERSION/PLATFORM`.
    pub(super) fn path_in(&self, root: &Path) -> PathBuf {
        root.join(self.release.to_string()).join(&self.platform)
    }

    /// Every package under `root`, broken links included.
    pub(super) fn all_in(root: &Path) -> Vec<Self> {
        let versions = (0..4).fold(vec![root.to_owned()], |folders, _| {
            folders.iter().flat_map(|folder| children(folder)).collect()
        });
        let releases = versions
            .iter()
            .filter_map(|path| Release::try_from(disk::relative(path, root)).ok());
        releases
            .flat_map(|release| release.packages_in(root))
            .collect()
    }
}

/// What is in a folder, other than hidden entries. A folder that can't be read counts as empty.
pub(super) fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    entries
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path())
}
