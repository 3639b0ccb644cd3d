//! Whether a module's code might use Google. If it can't, the module needs no Google account.

use std::path::Path;

use hallpass_core::Result;

use super::folder::{Folder, FolderCache};
use super::read_blocks::is_remote_state;
use super::requirements::Requirements;
use super::source::Dialect;
use super::tree::{self, Tree};
use crate::hcl::{self, Body};

/// The modules that `init` had fetched when a root module's code was read.
pub(crate) struct Fetched {
    dialect: Dialect,
    manifest: Option<String>,
}

impl Fetched {
    pub(super) fn now(dialect: Dialect, data_dir: &Path) -> Self {
        let manifest = tree::manifest(data_dir);
        Self { dialect, manifest }
    }

    /// As [`find_use`], if `init` has since fetched other modules, or other versions of them.
    pub(crate) fn new_google_use(
        &self,
        root: &Path,
        data_dir: &Path,
    ) -> Result<Option<&'static str>> {
        if tree::manifest(data_dir) == self.manifest {
            return Ok(None);
        }
        hcl::on_deep_stack(|| {
            let tree = Tree::grow(&FolderCache::new(self.dialect, root), root, data_dir);
            find_use(&tree, &Requirements::find(&tree))
        })
    }
}

/// Whether the name or the source of a provider or module suggests Google. It errs towards yes: a
/// false positive costs the user one line of config, while a false negative would run Terraform as
/// whoever is logged in.
pub(crate) fn suggests_google(text: &str) -> bool {
    let text = text.to_lowercase();
    ["google", "gcp", "gsuite", "gcs::"]
        .iter()
        .any(|word| text.contains(word))
}

/// A provisioner, an `external` data source or a Kubernetes provider may run one of Google's programs,
/// such as `gke-gcloud-auth-plugin`, which then uses the caller's login.
fn names_google_program(folder: &Folder) -> bool {
    let is_program = |text: &str| text.contains("gcloud") || text.contains("gsutil");
    let arguments = folder.others.values().flat_map(Body::expressions);
    let mut found = false;
    for expr in arguments.chain(folder.locals.values()) {
        expr.walk(&mut |inner| found |= inner.as_text().is_some_and(is_program));
    }
    found
}

/// The first evidence that the code uses Google, as a phrase such as "has a gcs backend". Messages
/// put it after the module's name.
pub(super) fn find_use(tree: &Tree, requirements: &Requirements) -> Option<&'static str> {
    let folders = || tree.parts.iter().map(|part| &part.folder);
    let mut read_backends = folders()
        .flat_map(|folder| &folder.states)
        .filter(|(name, _)| is_remote_state(name))
        .map(|(_, state)| state.get("backend").and_then(|backend| backend.as_text()));
    let own_backend = folders().next().and_then(|root| root.backend.as_ref());
    if own_backend.is_some_and(|(kind, _)| kind == "gcs") {
        Some("has a gcs backend")
    } else if requirements
        .providers
        .iter()
        .any(|(_, text)| suggests_google(text))
    {
        Some("uses a Google provider")
    } else if requirements
        .modules
        .iter()
        .any(|source| suggests_google(source))
    {
        Some("calls a module that may use Google")
    } else if read_backends.any(|backend| backend.is_none_or(|kind| kind == "gcs")) {
        Some("may read a state from gcs")
    } else if folders().any(|folder| names_google_program(folder)) {
        Some("may run gcloud or gsutil")
    } else if folders().any(|folder| !folder.unreadable.is_empty()) {
        Some("has a file that tfo can't read, which may use Google")
    } else {
        None
    }
}
