//! One route.

use super::pattern::Pattern;
use super::source::Source;

/// The URIs that match `pattern` get their credential from `source`.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) pattern: Pattern,
    pub(crate) source: Source,
    /// Whether the user wrote it in `.hallpass.toml`. Otherwise it is built in.
    pub(crate) is_user_defined: bool,
}

impl Route {
    /// Whether the user didn't choose this source for the host: the route is built in, or is for
    /// `host = "*"`. The host's files may then be public, so a missing credential is no error.
    pub(crate) fn is_fallback(&self) -> bool {
        !self.is_user_defined || matches!(self.pattern, Pattern::Any { .. })
    }
}
