//! How much of its life a token must have left.

use std::time::Duration;

/// A token with no more than this left is replaced before a module starts or a client gets it.
pub(super) const MARGIN: Duration = Duration::from_secs(90);
