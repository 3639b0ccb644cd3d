//! The `gh-oidc-exchange` command.

fn main() {}
