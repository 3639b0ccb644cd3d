# An example, for a repository with tfo's config at its root. A pull request gets one comment with
# the plans of the modules that it touches, main is applied, and drift is looked for each night.
name: terraform

on:
  pull_request:
  push:
    branches: [main]
  schedule:
    - cron: "17 3 * * *"

permissions: {}

# An apply that is cancelled can lose state, so runs of one branch queue.
concurrency:
  group: terraform-${{ github.ref }}
  cancel-in-progress: false

jobs:
  terraform:
    # A pull request from a fork has no OIDC token.
    if: ${{ !github.event.pull_request.head.repo.fork }}
    runs-on: ubuntu-latest
    permissions:
      contents: read
      id-token: write
      pull-requests: write
    steps:
      - uses: actions/checkout@de0fac2e4500dabe0009e67214ff5f5447ce83dd # v6.0.2
        with:
          # --changed needs the commit at which the branch left its base.
          fetch-depth: 0
          persist-credentials: false
      - uses: hashicorp/setup-terraform@b9cd54a3c349d3f38e8881555d616ced269862dd # v3.1.2
        with:
          # The wrapper changes Terraform's output and exit status, and keeps signals from it.
          terraform_wrapper: false
      # Replace OWNER with where you host Hallpass, and COMMIT with the commit to pin.
      - name: Install tfo
        run: cargo install --locked --git https://github.com/OWNER/hallpass --rev COMMIT tfo
      # A plan runs the pull request's code. Let only main act as an account that can change things.
      - uses: google-github-actions/auth@7c6bc770dae815cd3e89ee6cdf493a5fab2cc093 # v3.0.0
        with:
          workload_identity_provider: ${{ vars.WORKLOAD_IDENTITY_PROVIDER }}

      - name: Plan what has changed
        if: github.event_name == 'pull_request'
        env:
          # An account that can only read. Left empty, each module's own is used.
          TFO_SERVICE_ACCOUNT: ${{ vars.PLAN_SERVICE_ACCOUNT }}
        run: tfo plan --changed="origin/$GITHUB_BASE_REF..." --jobs 8 --report "$RUNNER_TEMP/plan.md" -- -lock=false
      - name: Comment
        if: ${{ github.event_name == 'pull_request' && !cancelled() }}
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh pr comment "${GITHUB_REF_NAME%/merge}" --edit-last --create-if-none --body-file "$RUNNER_TEMP/plan.md"

      # Everything, since GitHub drops a queued run when a newer one arrives.
      - name: Apply
        if: github.event_name == 'push'
        run: tfo apply --auto-approve --jobs 4

      - name: Look for drift
        if: github.event_name == 'schedule'
        run: tfo drift --jobs 8
