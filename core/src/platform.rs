//! The operating system whose conventions for paths, programs and variables apply.
//!
//! It is a value and not a `cfg`, so that the rules of each platform are tested on all of them.

/// An operating system. Any Unix other than macOS follows the rules for Linux.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Platform {
    /// Linux.
    Linux,
    /// macOS.
    Macos,
    /// Windows.
    Windows,
}

impl Platform {
    /// The platform that this program was built for.
    pub const CURRENT: Self = if cfg!(windows) {
        Self::Windows
    } else if cfg!(target_os = "macos") {
        Self::Macos
    } else {
        Self::Linux
    };

    /// The character between the entries of a list such as `PATH`.
    pub fn list_separator(self) -> char {
        match self {
            Self::Windows => ';',
            Self::Linux | Self::Macos => ':',
        }
    }
}
