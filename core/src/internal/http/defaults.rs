//! Network settings that come from another tool's configuration.

use std::path::PathBuf;

use crate::Result;

/// A value, with the name of the variable or property that set it, for error messages.
/// It has no `Debug`, since a proxy's URL may hold a password.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Setting<T> {
    pub(crate) value: T,
    pub(crate) name: String,
}

/// The proxy and CA bundle to use where the standard environment variables name none.
pub(crate) struct NetworkDefaults {
    /// The proxy's URL. An error here fails only a request that would use this proxy.
    pub(crate) proxy: Result<Option<Setting<String>>>,
    pub(crate) ca_bundle: Option<Setting<PathBuf>>,
}
