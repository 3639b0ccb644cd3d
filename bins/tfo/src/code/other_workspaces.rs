//! The states that a module has in workspaces other than the selected one.

use super::location::{StateLocation, cloud_tags};
use crate::hcl::{HOLE, Value, could_be_equal};

pub(crate) enum OtherWorkspaces {
    /// A read of one of them doesn't order anything.
    Unrelated,
    /// An s3 backend's `PREFIX/WORKSPACE/KEY`, with a hole for the workspace.
    Prefixed(StateLocation),
    /// A `cloud` block that picks its workspaces by tags, so that their names aren't in the code.
    Tagged {
        organization: String,
        tags: Vec<String>,
    },
}

impl OtherWorkspaces {
    /// `selected` is the module's state in the selected workspace.
    pub(super) fn new(kind: &str, settings: &Value, selected: &StateLocation) -> Self {
        let tags = cloud_tags(settings);
        match kind {
            "s3" => selected
                .in_any_s3_workspace(settings)
                .map_or(Self::Unrelated, Self::Prefixed),
            "cloud" if !tags.is_empty() => Self::Tagged {
                organization: selected.store().to_owned(),
                tags,
            },
            _ => Self::Unrelated,
        }
    }

    pub(crate) fn are_tagged(&self) -> bool {
        matches!(self, Self::Tagged { .. })
    }

    /// Whether `read` is one of them, going by its s3 key.
    pub(crate) fn include_key(&self, read: &StateLocation) -> bool {
        let Self::Prefixed(own) = self else {
            return false;
        };
        // A workspace's name has no slash, which tells the prefix `vpc` from `vpc/eks`.
        let [ours, theirs] = [own, read].map(|location| location.object().split('/'));
        own.could_be(read)
            && ours.clone().count() == theirs.clone().count()
            && ours
                .zip(theirs)
                .all(|(ours, theirs)| could_be_equal(ours, theirs))
    }

    /// How well the workspace that `read` names fits a tagged module in the folder `folder_name`: it
    /// must start with that name or with a tag. A longer start ranks higher, and then the folder's name.
    pub(crate) fn rank_name(
        &self,
        read: &StateLocation,
        folder_name: &str,
    ) -> Option<(usize, bool)> {
        let Self::Tagged { organization, tags } = self else {
            return None;
        };
        let normal = |text: &str| text.to_lowercase().replace('_', "-");
        if !read.is_remote() || !could_be_equal(&normal(organization), &normal(read.store())) {
            return None;
        }
        let name = normal(read.object());
        let rank = |word: &str, is_folder| {
            let rest = name
                .trim_start_matches([HOLE, '-'])
                .strip_prefix(&normal(word))?;
            (!rest.starts_with(char::is_alphanumeric)).then_some((word.len(), is_folder))
        };
        // Any workspace may start with the organization's name, so that tag says nothing.
        let telling = tags.iter().filter(|tag| *tag != organization);
        let by_tag = telling.filter_map(|tag| rank(tag, false));
        by_tag.chain(rank(folder_name, true)).max()
    }
}
