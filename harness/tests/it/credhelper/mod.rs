//! `bazel-credhelper` and `gh-oidc-exchange`.
