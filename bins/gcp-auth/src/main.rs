//! The `gcp-auth` command.

fn main() {}
