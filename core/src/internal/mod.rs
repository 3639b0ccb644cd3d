//! What the Hallpass binaries share. It may change in any release, which is why they pin this
//! crate's exact version.

#[cfg(feature = "cli")]
pub mod cli;
pub mod files;
pub mod http;
pub mod lenient;
pub mod lock;
pub mod parse;
pub mod pem;
pub mod random;
#[cfg(all(feature = "cli", target_env = "gnu", target_feature = "crt-static"))]
pub(crate) mod resolver;
pub mod text;

pub use crate::error::one_line;
pub use crate::settings::check_version;

/// Tokens for a cell: a remote cache with `reapi-gate` in front of it.
pub mod cell {
    pub use crate::cell::{
        Cell, CellClaims, CellSource, DEFAULT_HOST, Ended, Gate, LoggedIn, Login, MARGIN, Rights,
        Verdict, log_out,
    };
    pub use crate::login::{Authorization, DeviceCode, loopback_redirect};
}
