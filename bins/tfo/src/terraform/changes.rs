//! What a plan would do, and its counts.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Create,
    Update,
    Delete,
    Replace,
    Import,
    Move,
    Forget,
}

/// One action on one resource. A resource that is moved or imported and also updated has two.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub(crate) struct Change {
    pub(crate) address: String,
    pub(crate) action: Action,
}

/// The block of the root module that an address starts with, such as `module.a` in `module.a[0].b.c`.
pub(crate) fn root_block(address: &str) -> String {
    let parts: Vec<_> = address.split(['.', '[']).take(2).collect();
    parts.join(".")
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(crate) struct Changes {
    pub(crate) resources: Vec<Change>,
    /// The names of the outputs that are created, changed or removed.
    pub(crate) outputs: BTreeSet<String>,
}

/// The counts of [`Tally::NAMES`], each `None` when it isn't known.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally(pub(crate) [Option<usize>; 7]);

impl Tally {
    /// As Terraform counts them, a replacement is also one to add and one to destroy.
    pub(crate) const NAMES: [&str; 7] = [
        "add", "change", "destroy", "replace", "import", "move", "forget",
    ];
    /// How many of the counts are in Terraform's closing line: add, change and destroy.
    pub(crate) const USUAL: usize = 3;

    pub(super) fn usual([add, change, destroy]: [usize; 3]) -> Self {
        Self([
            Some(add),
            Some(change),
            Some(destroy),
            None,
            None,
            None,
            None,
        ])
    }
}

impl Changes {
    pub(crate) fn tally(&self) -> Tally {
        use Action::{Create, Delete, Forget, Import, Move, Replace, Update};
        let counted: [&[Action]; 7] = [
            &[Create, Replace],
            &[Update],
            &[Delete, Replace],
            &[Replace],
            &[Import],
            &[Move],
            &[Forget],
        ];
        Tally(counted.map(|actions| {
            Some(
                self.resources
                    .iter()
                    .filter(|change| actions.contains(&change.action))
                    .count(),
            )
        }))
    }
}
