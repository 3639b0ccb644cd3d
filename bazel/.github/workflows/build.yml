# An example. A push to main fills the cache, and a pull request only reads it.
name: build

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read
  id-token: write

env:
  GF_REAPI_EXCHANGE_URL: https://cache.example.com

jobs:
  # With bazel-credhelper on the runner's PATH, Bazel gets and renews the token by itself.
  build:
    # A pull request from a fork has no OIDC token.
    if: ${{ !github.event.pull_request.head.repo.fork }}
    runs-on: self-hosted
    steps:
      - uses: actions/checkout@v4
      - run: bazel build //... --config=remote
      # Bazel's server keeps the helper's answers, and the next job may have fewer rights.
      - if: always()
        run: bazel shutdown

  # The action installs the tools where they are missing, and gets one token for the whole job.
  build-with-action:
    if: ${{ !github.event.pull_request.head.repo.fork }}
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      # Replace OWNER with where you host Hallpass, and COMMIT with the commit to pin.
      - uses: OWNER/hallpass/.github/actions/cell-token@COMMIT
      - run: bazel build //... --config=remote
