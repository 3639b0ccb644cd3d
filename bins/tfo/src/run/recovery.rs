//! `errored.tfstate`: the state that Terraform couldn't save. While it is there, the backend lacks
//! resources that exist, and a plan offers to create them again.

use hallpass_core::Error;

use crate::repo::Module;

/// What happened and how to recover, if `module` has such a file.
pub(super) fn unsaved_state(module: &Module) -> Option<Error> {
    module.folder.join("errored.tfstate").exists().then(|| {
        let run = format!("tfo run {}", module.address);
        Error::invalid(
            format!("{} has errored.tfstate, with resources that its backend doesn't know of", module.name),
            format!("if it is locked, run `{run} -- force-unlock -force LOCK_ID`; then `{run} -- state push errored.tfstate`, and move the file away"),
        )
    })
}
