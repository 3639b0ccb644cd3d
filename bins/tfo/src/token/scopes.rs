//! Whether the account's usual token will do for the scopes that a client asks for.

const PREFIX: &str = "https://www.googleapis.com/auth/";

/// Explicit, so that nobody's own default scopes change the plan.
pub(super) const USUAL: [&str; 2] = ["cloud-platform", "email"];

/// The first words of scopes whose APIs take cloud-platform too. One that is missing here costs
/// only a second token.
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

fn short(scope: &str) -> &str {
    scope
        .trim_start_matches(PREFIX)
        .trim_start_matches("userinfo.")
}

/// `asked` is a list with spaces.
pub(super) fn are_covered(asked: &str, held: &[String]) -> bool {
    asked.split_whitespace().map(short).all(|scope| {
        held.iter().any(|held| short(held) == scope)
            || scope
                .split('.')
                .next()
                .is_some_and(|api| WITHIN_CLOUD_PLATFORM.contains(&api))
    })
}
