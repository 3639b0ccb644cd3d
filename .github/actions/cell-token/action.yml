name: Hallpass cell token
description: >-
  Exchanges the job's OIDC token for a remote cache token, and sets a variable to it for later
  steps. The job needs the `id-token: write` permission.

inputs:
  url:
    description: The cell, or its token exchange. Defaults to $GF_REAPI_EXCHANGE_URL.
  tenant:
    description: The tenant, when the repository has several.
  audience:
    description: >-
      The audience to ask GitHub for. Defaults to the gate's URL if the gate accepts that, and
      otherwise to gf-reapi-cell.gf-rbe.svc.
  variable:
    description: The variable to set.
    default: GF_REAPI_CREDENTIAL_HELPER_TOKEN

runs:
  using: composite
  steps:
    # Inputs travel as variables, so that none can become shell code.
    - shell: bash
      run: '"$GITHUB_ACTION_PATH/run"'
      env:
        INPUT_URL: ${{ inputs.url }}
        INPUT_TENANT: ${{ inputs.tenant }}
        INPUT_AUDIENCE: ${{ inputs.audience }}
        INPUT_VARIABLE: ${{ inputs.variable }}
