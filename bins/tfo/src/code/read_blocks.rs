//! The data sources that read another module's state, and the names that `tfo` knows them by.

use std::borrow::Cow;

const REMOTE_STATE: &str = "terraform_remote_state";
const TFE_OUTPUTS: &str = "tfe_outputs";

/// The name of the data block `kind.label`, if it reads a state. Reports and saved plans hold these
/// names: a `terraform_remote_state` has its label, and any other kind has `KIND.LABEL`.
pub(super) fn name<'a>(kind: &str, label: &'a str) -> Option<Cow<'a, str>> {
    match kind {
        REMOTE_STATE => Some(label.into()),
        TFE_OUTPUTS => Some(format!("{kind}.{label}").into()),
        _ => None,
    }
}

pub(super) fn is_remote_state(name: &str) -> bool {
    !name.contains('.')
}

/// The `KIND.LABEL` address of a block, given the result of [`name`] for it.
pub(crate) fn read_block_address(name: &str) -> String {
    if is_remote_state(name) {
        format!("{REMOTE_STATE}.{name}")
    } else {
        name.to_owned()
    }
}
