"""Prints the token that google-auth gets for the environment's credentials, then its quota project.

The arguments are the scopes. Without any, it falls back on cloud-platform as a client library does.
"""

import os
import re
import sys

import google.auth
import google.auth.credentials
import google.auth.external_account
import google.auth.transport.requests

HARNESS = os.environ["HALLPASS_HARNESS_URL"]


class ToHarness(google.auth.transport.requests.Request):
    """Sends every call to the harness, since google-auth has some of Google's addresses built in."""

    def __call__(self, url, *args, **kwargs):
        return super().__call__(re.sub(r"^https?://[^/]+", HARNESS, url), *args, **kwargs)


# Loading a federation file would ask Resource Manager for its project, which has no mock.
google.auth.external_account.Credentials.get_project_id = lambda *_, **__: None

request = ToHarness()
credentials, _ = google.auth.load_credentials_from_file(
    os.environ["GOOGLE_APPLICATION_CREDENTIALS"], scopes=sys.argv[1:] or None, request=request
)
credentials = google.auth.credentials.with_scopes_if_required(
    credentials, ["https://www.googleapis.com/auth/cloud-platform"]
)
credentials.refresh(request)
print(credentials.token)
print(credentials.quota_project_id or "")
