//! The states that a module has in workspaces other than the selected one.

use super::location::{StateLocation, cloud_tags};
use crate::hcl::{HOLE, Value, could_be_equal};

pub(crate) enum OtherWorkspaces {
    /// A module that reads one of those states isn't ordered after this one.
    Unrelated,
    /// An s3 backend's `PREFIX/WORKSPACE/KEY`, with the workspace marked as unknown.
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

    /// Whether `read` is this module's state in some other workspace, judging by its s3 key.
    pub(crate) fn include_key(&self, read: &StateLocation) -> bool {
        let Self::Prefixed(own) = self else {
            return false;
        };
        // Compare segment by segment. A workspace's name has no slash, so the prefix `vpc` can't
        // match a key under the prefix `vpc/eks`.
        let [ours, theirs] = [own, read].map(|location| location.object().split('/'));
        own.could_be(read)
            && ours.clone().count() == theirs.clone().count()
            && ours
                .zip(theirs)
                .all(|(ours, theirs)| could_be_equal(ours, theirs))
    }

    /// Scores how likely it is that the HCP Terraform workspace in `read` belongs to this module,
    /// which picks its workspaces by tags. The workspace's name must start with `folder_name` or
    /// with one of the tags. A longer match scores higher, and the folder's name wins a tie.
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
        // Ignore a tag that is the organization's name, since any workspace may start with that.
        let telling = tags.iter().filter(|tag| *tag != organization);
        let by_tag = telling.filter_map(|tag| rank(tag, false));
        by_tag.chain(rank(folder_name, true)).max()
    }
}
