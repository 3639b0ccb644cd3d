//! Whether the account's default token covers the scopes that a client asks for.

const PREFIX: &str = "https://www.googleapis.com/auth/";

/// The scopes that `tfo` always requests. They are explicit so that the default scopes in a user's
/// login or settings can't change the result of a plan.
pub(super) const DEFAULT: [&str; 2] = ["cloud-platform", "email"];

/// The APIs that accept the cloud-platform scope in place of their own, by the first word of their
/// scopes' names. An API that is missing here only causes a second token to be minted.
const WITHIN_CLOUD_PLATFORM: [&str; 13] = [
    "bigquery",
    "bigtable",
    "cloud-platform",
    "cloudkms",
    "compute",
    "datastore",
    "devstorage",
    "logging",
    "monitoring",
    "ndev",
    "pubsub",
    "spanner",
    "trace",
];

fn short_name(scope: &str) -> &str {
    scope
        .trim_start_matches(PREFIX)
        .trim_start_matches("userinfo.")
}

/// Whether a token with the `held` scopes serves for `asked`, a list separated by spaces.
pub(super) fn are_covered(asked: &str, held: &[String]) -> bool {
    asked.split_whitespace().map(short_name).all(|scope| {
        held.iter().any(|held| short_name(held) == scope)
            || scope
                .split('.')
                .next()
                .is_some_and(|api| WITHIN_CLOUD_PLATFORM.contains(&api))
    })
}
