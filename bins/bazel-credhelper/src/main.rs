//! The `bazel-credhelper` command.

fn main() {}
