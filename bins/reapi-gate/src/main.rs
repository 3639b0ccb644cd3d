//! The `reapi-gate` command.

fn main() {}
