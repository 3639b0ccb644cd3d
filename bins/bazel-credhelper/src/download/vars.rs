//! The environment variables that the download sources read.

/// The user's home folder.
pub(super) const HOME: &str = "HOME";
/// Where settings go on Linux.
pub(super) const XDG_CONFIG_HOME: &str = "XDG_CONFIG_HOME";
/// A token for github.com.
pub(super) const GH_TOKEN: &str = "GH_TOKEN";
/// The same, or in a job that server's token.
pub(super) const GITHUB_TOKEN: &str = "GITHUB_TOKEN";
/// A token for GitHub Enterprise Server, in order of precedence.
pub(super) const GH_ENTERPRISE_TOKEN: [&str; 2] =
    ["GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"];
/// The server that runs this job.
pub(super) const GITHUB_SERVER_URL: &str = "GITHUB_SERVER_URL";
/// The server that `gh` works on.
pub(super) const GH_HOST: &str = "GH_HOST";
/// `gh`'s folder.
pub(super) const GH_CONFIG_DIR: &str = "GH_CONFIG_DIR";
/// A file that holds the OIDC token of Azure's workload identity.
pub(super) const AZURE_TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";
/// The application that it stands for.
pub(super) const AZURE_CLIENT_ID: &str = "AZURE_CLIENT_ID";
/// That application's tenant.
pub(super) const AZURE_TENANT_ID: &str = "AZURE_TENANT_ID";
/// Where that token is exchanged.
pub(super) const AZURE_AUTHORITY_HOST: &str = "AZURE_AUTHORITY_HOST";
/// `az`'s folder.
pub(super) const AZURE_CONFIG_DIR: &str = "AZURE_CONFIG_DIR";
/// Docker's folder.
pub(super) const DOCKER_CONFIG: &str = "DOCKER_CONFIG";
/// Logins as in Docker's `config.json`, ahead of that file.
pub(super) const DOCKER_AUTH_CONFIG: &str = "DOCKER_AUTH_CONFIG";
/// The file in place of `~/.netrc`.
pub(super) const NETRC: &str = "NETRC";
