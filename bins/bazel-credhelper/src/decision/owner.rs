//! The service that a credential is meant for, judged by where the credential came from.

/// The service that a credential belongs to, which decides the hosts that it may be sent to.
pub(crate) enum Owner<'a> {
    /// A cell token.
    Cell,
    /// A Google access token.
    Google,
    /// A token for Azure Storage.
    Azure,
    /// An access key for S3 or for a store that speaks its protocol.
    S3Key {
        /// Whether AWS issued it, for a role or a session. No other vendor can use such a key.
        is_from_aws: bool,
    },
    /// A GitHub token.
    Github(GithubServer),
    /// A `.netrc` entry, with the host name from its `machine` field.
    Machine(&'a str),
    /// A login for the container registry with this canonical name.
    Registry(&'a str),
    /// A value that the user set up for this route alone, such as a header.
    Route,
}

/// The GitHub server that issued a token.
pub(crate) enum GithubServer {
    /// The server with this host name.
    Named(String),
    /// One that GitHub runs: github.com or a `*.ghe.com`.
    Hosted,
    /// A GitHub Enterprise Server.
    Enterprise,
}
