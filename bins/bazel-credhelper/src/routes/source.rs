//! A route's `source`, with the settings that go with it.

use std::path::PathBuf;

use hallpass_core::cell::Cell;
use hallpass_core::google::Options;

/// A kind of credential.
#[derive(Debug)]
pub(crate) enum Source {
    /// A token for a cell.
    Cell(CellRoute),
    /// A Google access token.
    Google {
        options: Options,
        /// Replaces the login's quota project. An empty one sends none.
        quota_project: Option<String>,
    },
    /// A Google ID token.
    GoogleId {
        options: Options,
        audience: Option<String>,
    },
    /// A GitHub token.
    Github,
    /// A signature for S3, or for a store that speaks its protocol.
    S3(S3Route),
    /// A token for Azure Storage.
    Azure,
    /// A container registry's token for one repository.
    Oci {
        /// Whether to ask for a token even without a login.
        anonymous: bool,
    },
    /// The host's entry in `.netrc`.
    Netrc {
        /// Whether to send the password as a bearer token instead of by HTTP Basic.
        bearer: bool,
    },
    /// A header of the user's choice.
    Header(HeaderRoute),
    /// No credential.
    None,
}

/// The settings of a `cell` route.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct CellRoute {
    pub(crate) cell: Cell,
    /// Whether to send no token, instead of failing, when the caller has no identity at all.
    pub(crate) anonymous: bool,
}

/// The settings of an `s3` route.
#[derive(Debug, Default)]
pub(crate) struct S3Route {
    pub(crate) region: Option<String>,
    pub(crate) profile: Option<String>,
}

/// The settings of a `header` route.
#[derive(Debug)]
pub(crate) struct HeaderRoute {
    pub(crate) name: String,
    /// The text to put before the value, such as `Bearer `.
    pub(crate) prefix: String,
    pub(crate) value: HeaderValue,
}

/// Where a header's value comes from.
#[derive(Debug)]
pub(crate) enum HeaderValue {
    /// An environment variable.
    Env(String),
    /// A file.
    File(PathBuf),
    /// The output of a program, which is run with these arguments and no shell.
    Command(Vec<String>),
}
