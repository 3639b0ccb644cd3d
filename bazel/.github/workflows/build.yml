# An example. A push to main fills the cache, and a pull request only reads it.
name: build

on:
  push:
    branches: [main]
  pull_request:

permissions: {}

env:
  GF_REAPI_EXCHANGE_URL: https://cache.example.com

jobs:
  # With bazel-credhelper on the runner's PATH, Bazel gets and renews the token by itself.
  build:
    # A pull request from a fork has no OIDC token.
    if: ${{ !github.event.pull_request.head.repo.fork }}
    runs-on: self-hosted
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      - run: bazel build //... --config=remote
      # Bazel's server keeps the helper's answers, and the next job may have fewer rights.
      - if: always()
        run: bazel shutdown

  # The action installs the tools where they are missing, and gets one token for the whole job.
  build-with-action:
    if: ${{ !github.event.pull_request.head.repo.fork }}
    runs-on: ubuntu-latest
    permissions:
      contents: read
      id-token: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          persist-credentials: false
      # Replace OWNER with where you host Hallpass, and COMMIT with the commit to pin.
      - uses: OWNER/hallpass/.github/actions/cell-token@COMMIT # zizmor: ignore[unpinned-uses]
      - run: bazel build //... --config=remote
