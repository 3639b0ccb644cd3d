//! Evaluates one root module, and collects all that the rest of `tfo` needs to know about it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use hallpass_core::Error;
use sha2::{Digest, Sha256};

use super::derived::Derived;
use super::google::{self, Fetched};
use super::instance::{Evaluation, Instance};
use super::reads::ReadBlock;
use super::requirements::Requirements;
use super::tree::Tree;
use super::{Backend, FileInput, Folder, FolderCache, Inputs, Outputs, Read, reads, variables};
use super::{file_search, read_blocks};
use crate::hcl::Body;

pub(crate) struct Code {
    pub(crate) variables: BTreeMap<String, Variable>,
    pub(crate) outputs: BTreeMap<String, Output>,
    pub(crate) backend: Backend,
    /// The addresses of the root module's `resource` and `module` blocks.
    pub(crate) blocks: BTreeSet<String>,
    /// The folders of the local modules that it calls, at any depth.
    pub(crate) children: BTreeSet<PathBuf>,
    /// The module calls and providers that `init` installs, its children's included.
    pub(crate) installs: BTreeSet<String>,
    /// What `init` must download: `installs` without the local modules, plus the requirements of
    /// the modules that are already downloaded.
    pub(crate) requirements: Requirements,
    /// Why the code might use Google, as a phrase such as "has a gcs backend".
    pub(crate) google_use: Option<&'static str>,
    /// `None` if it calls only local modules.
    pub(crate) fetched: Option<Fetched>,
    /// Whether it calls a module that `init` has yet to fetch, and which may read any state.
    pub(crate) awaits_downloads: bool,
    pub(crate) reads: Vec<Read>,
    /// Where its `terraform_remote_state` blocks are written, its children's included.
    pub(crate) read_blocks: Vec<ReadBlock>,
    /// The outputs that the code refers to in each `terraform_remote_state`. This comes from the
    /// syntax alone, so it doesn't depend on the variables.
    pub(crate) used: BTreeMap<String, Outputs>,
    pub(crate) derived: Derived,
    /// A hash of its code and that of all the modules it calls.
    pub(crate) digest: String,
    /// The files that it reads. Empty unless [`Inputs::finds_files`] is set.
    pub(crate) file_inputs: BTreeSet<FileInput>,
    /// Whether it has a `google_service_account_id_token` with no `target_service_account`, which
    /// asks for an ID token for the caller's own identity.
    pub(crate) wants_own_id_token: bool,
    /// An error for each file of code that can't be read or parsed, here or in a local module that it calls.
    pub(crate) unreadable: Vec<Error>,
    /// The var-files and backend files that can't be parsed, and whose values are therefore unknown.
    pub(crate) unparsable_values: Vec<Error>,
}

pub(crate) struct Variable {
    pub(crate) is_ephemeral: bool,
}

pub(crate) struct Output {
    pub(crate) is_sensitive: bool,
    /// Whether its value may change when a state that the module reads does.
    pub(crate) follows_states: bool,
    /// Whether it depends on a sensitive variable. Terraform may not mark it as sensitive if the
    /// value passed through a resource's attribute.
    pub(crate) follows_sensitive_variables: bool,
}

impl Code {
    pub(crate) fn read(cache: &FolderCache, inputs: &Inputs<'_>) -> Self {
        let fetched = Fetched::now(cache.dialect, inputs.data_dir);
        let tree = Tree::grow(cache, inputs.folder, inputs.data_dir);
        let evaluation = Evaluation::new(&tree, inputs);
        let root = Instance::root(&evaluation);
        let backend = Backend::read(&root);
        let reads = reads::find(&root, &backend);
        let file_inputs = match inputs.finds_files {
            true => file_search::find(&tree, inputs),
            false => BTreeSet::new(),
        };
        let own = root.folder();
        let mut used = BTreeMap::<String, Outputs>::new();
        for (name, outputs) in tree.parts.iter().flat_map(|part| &part.folder.usage) {
            if read_blocks::is_remote_state(name) {
                used.entry(name.clone()).or_default().add(outputs);
            }
        }
        let digest = tree.parts.iter().fold(Sha256::new(), |hasher, part| {
            hasher.chain_update(part.folder.digest)
        });
        let is_set = |body: &Body, flag| {
            body.get(flag)
                .is_some_and(|expr| root.evaluate(expr).is_true())
        };
        let sensitive = own
            .variables
            .iter()
            .filter(|(_, body)| is_set(body, "sensitive"));
        let derived = Derived::find(&tree, sensitive.map(|(name, _)| name));
        let variable = |body| Variable {
            is_ephemeral: is_set(body, "ephemeral"),
        };
        let output = |name: &str, body| Output {
            is_sensitive: is_set(body, "sensitive"),
            follows_states: derived.follows_states(&format!("output.{name}")),
            follows_sensitive_variables: derived
                .follows_sensitive_variables(&format!("output.{name}")),
        };
        let local = || {
            tree.parts
                .iter()
                .filter(|part| part.is_local)
                .map(|part| &*part.folder)
        };
        let requirements = Requirements::find(&tree);
        Self {
            variables: own
                .variables
                .iter()
                .map(|(name, body)| (name.clone(), variable(body)))
                .collect(),
            outputs: own
                .outputs
                .iter()
                .map(|(name, body)| (name.clone(), output(name, body)))
                .collect(),
            backend,
            blocks: own.blocks(),
            children: local().skip(1).map(|folder| folder.path.clone()).collect(),
            installs: local()
                .flat_map(|folder| folder.installs.iter().cloned())
                .collect(),
            google_use: google::find_use(&tree, &requirements),
            fetched: (!requirements.modules.is_empty()).then_some(fetched),
            requirements,
            awaits_downloads: tree.awaits_downloads,
            reads,
            read_blocks: reads::blocks(&tree),
            used,
            derived,
            digest: hex::encode(digest.finalize()),
            file_inputs,
            unparsable_values: variables::unparsable_files(inputs, cache),
            wants_own_id_token: local().any(Folder::wants_own_id_token),
            unreadable: local()
                .flat_map(|folder| folder.unreadable.iter().cloned())
                .collect(),
        }
    }

    pub(crate) fn has_ephemeral_variables(&self) -> bool {
        self.variables
            .values()
            .any(|variable| variable.is_ephemeral)
    }

    pub(crate) fn is_ephemeral(&self, variable: &str) -> bool {
        self.variables
            .get(variable)
            .is_some_and(|variable| variable.is_ephemeral)
    }
}
