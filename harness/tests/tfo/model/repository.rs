//! The model of a repository: its folders, and what each module in them should resolve to.

use std::collections::{BTreeMap, BTreeSet};

use crate::{BUCKET, Repo, backend};

pub(super) type Names = BTreeSet<&'static str>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Backend {
    /// gcs, with the prefix in the code.
    InCode,
    /// gcs, with the prefix in `tfo.toml`.
    InConfig,
    /// gcs, with `prefix = "{path}"` in `tfo.toml`.
    ByPath,
    /// gcs, with the instances `dev` and `prod`, each under a prefix of its own.
    Instances,
    Local,
}

#[derive(Clone, Debug)]
pub(super) struct Folder {
    pub(super) backend: Backend,
    pub(super) prefix: String,
    /// The workspace that `tfo.toml` gives it.
    pub(super) workspace: Option<&'static str>,
    pub(super) is_protected: bool,
    /// Its `resource` blocks. Each makes one resource for each key.
    pub(super) blocks: Names,
    /// The keys in each instance's var-file. A folder without instances has one entry, for `""`.
    pub(super) keys: BTreeMap<&'static str, Names>,
}

pub(super) type Folders = BTreeMap<String, Folder>;

/// A module as one command should see it.
#[derive(Clone)]
pub(super) struct Module {
    pub(super) name: String,
    pub(super) folder: String,
    /// Its prefix in the bucket, or its folder for a local state.
    pub(super) backend: String,
    pub(super) workspace: String,
    /// The name of its state: an object in the bucket, or a file from the repository's root.
    pub(super) state: String,
    pub(super) is_protected: bool,
    pub(super) blocks: Names,
    pub(super) keys: Names,
}

impl Module {
    /// The addresses of the resources that its code declares, given these keys.
    pub(super) fn declared(&self, keys: &Names) -> BTreeSet<String> {
        let address = |block, key| format!("terraform_data.{block}[\"{key}-{}\"]", self.workspace);
        (self.blocks.iter())
            .flat_map(|block| keys.iter().map(move |key| address(block, key)))
            .collect()
    }
}

/// `variable` is the command's `TF_WORKSPACE`.
pub(super) fn modules(repo: &Repo, folders: &Folders, variable: Option<&str>) -> Vec<Module> {
    let mut modules = Vec::new();
    for (path, folder) in folders {
        for (instance, keys) in &folder.keys {
            let (name, data_dir) = match *instance {
                "" => (path.clone(), format!("{path}/.terraform")),
                _ => (
                    format!("{path}@{instance}"),
                    format!("{path}/.terraform/tfo-instances/{instance}"),
                ),
            };
            let selected = std::fs::read_to_string(repo.path(&format!("{data_dir}/environment")));
            let workspace = (folder.workspace.or(variable))
                .or(selected.as_deref().ok())
                .unwrap_or("default");
            let backend = match folder.backend {
                Backend::InCode | Backend::InConfig => folder.prefix.clone(),
                Backend::ByPath => path.clone(),
                Backend::Instances => format!("{}/{instance}", folder.prefix),
                Backend::Local => format!("./{path}"),
            };
            let state = match (folder.backend, workspace) {
                (Backend::Local, "default") => format!("{backend}/terraform.tfstate"),
                (Backend::Local, _) => {
                    format!("{backend}/terraform.tfstate.d/{workspace}/terraform.tfstate")
                }
                _ => format!("{backend}/{workspace}.tfstate"),
            };
            modules.push(Module {
                name,
                folder: path.clone(),
                backend,
                workspace: workspace.to_owned(),
                state,
                is_protected: folder.is_protected,
                blocks: folder.blocks.clone(),
                keys: keys.clone(),
            });
        }
    }
    modules
}

/// Writes the code, the var-files and `tfo.toml`. It leaves whatever Terraform has made.
pub(super) fn write(repo: &Repo, folders: &Folders) {
    let mut manifest = String::new();
    for (path, folder) in folders {
        let (prefix, bucket) = (&folder.prefix, format!("bucket = \"{BUCKET}\""));
        let mut code = match folder.backend {
            Backend::InCode => backend("gcs", &format!("{bucket}\nprefix = \"{prefix}\"")),
            Backend::Local => backend("local", ""),
            _ => backend("gcs", &bucket),
        };
        code += "variable \"keys\" {}\n";
        for block in &folder.blocks {
            code += &format!(
                "resource \"terraform_data\" \"{block}\" {{\n  for_each = toset([for key in var.keys : \"${{key}}-${{terraform.workspace}}\"])\n}}\n"
            );
        }
        repo.write(&format!("{path}/main.tf"), code);
        for (instance, keys) in &folder.keys {
            let file = match *instance {
                "" => format!("{path}/terraform.tfvars"),
                _ => format!("{path}/envs/{instance}.tfvars"),
            };
            repo.write(&file, format!("keys = {:?}\n", Vec::from_iter(keys)));
        }

        let protect = folder.is_protected;
        manifest += &format!("[[modules]]\nmatch = \"{path}\"\nprotect = {protect}\n");
        let configure = |prefix: &str| format!("backend_config = {{ prefix = \"{prefix}\" }}\n");
        manifest += &match folder.backend {
            Backend::InCode | Backend::Local => String::new(),
            Backend::InConfig => configure(prefix),
            Backend::ByPath => configure("{path}"),
            Backend::Instances => {
                configure(&format!("{prefix}/{{instance}}"))
                    + &format!("instances = \"{path}/envs/*.tfvars\"\n")
            }
        };
        if let Some(workspace) = folder.workspace {
            manifest += &format!("workspace = \"{workspace}\"\n");
        }
    }
    repo.manifest(&manifest);
}
