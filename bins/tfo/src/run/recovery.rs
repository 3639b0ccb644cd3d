//! `errored.tfstate`: the state that Terraform couldn't save. While it is there, the backend lacks
//! resources that exist, and a plan offers to create them again.

use hallpass_core::Error;

use crate::repo::Module;

const FILE: &str = "errored.tfstate";

/// Instances share a folder, so each one's file gets a name of its own.
fn instance_file(module: &Module) -> Option<String> {
    let instance = module
        .name
        .strip_prefix(&module.path)
        .filter(|_| module.is_instance)?;
    Some(format!("errored{instance}.tfstate"))
}

/// Renames an instance's `errored.tfstate` as soon as a `line` of Terraform's output mentions it,
/// before another instance can overwrite it.
pub(super) fn rename_errored_state(module: &Module, line: &str) {
    if let Some(own) = instance_file(module)
        .filter(|_| line.contains(FILE))
        .map(|own| module.folder.join(own))
        && !own.exists()
    {
        let _ = std::fs::rename(module.folder.join(FILE), own);
    }
}

/// An error that says how to recover, if `module` has a state that wasn't saved.
pub(super) fn unsaved_state(module: &Module) -> Option<Error> {
    let file = instance_file(module)
        .into_iter()
        .chain([FILE.to_owned()])
        .find(|file| module.folder.join(file).exists())?;
    let (name, address) = match module.is_instance {
        true if file == FILE => (
            format!("one of the instances of {}", module.path),
            "INSTANCE",
        ),
        _ => (module.name.clone(), module.address.as_str()),
    };
    let run = format!("tfo run {address}");
    Some(Error::invalid(
        format!("{name} has {file}, with resources that its backend doesn't know of"),
        format!(
            "if it is locked, run `{run} -- force-unlock -force LOCK_ID`; then `{run} -- state push {file}`, and move the file away"
        ),
    ))
}
