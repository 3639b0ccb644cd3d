"""Prints, as a JSON list, the credentials that botocore finds in each set-up that stdin lists."""

import getpass
import hashlib
import json
import os
import pathlib
import sys


def nobody_answers(prompt):
    raise EOFError(prompt)


# botocore takes this function as it is imported, to ask for MFA codes.
getpass.getpass = nobody_answers

import botocore.loaders
import botocore.session

# The SSO sessions that `aws sso login` would have left. botocore fixes their folder on import.
sessions = pathlib.Path.home() / ".aws/sso/cache"
sessions.mkdir(parents=True)
for name in ["https://sso.example/start", "work"]:
    token = {"accessToken": "sso-token", "expiresAt": "2999-01-01T00:00:00Z"}
    (sessions / f"{hashlib.sha1(name.encode()).hexdigest()}.json").write_text(json.dumps(token))

# Sharing one loader saves reading the services' descriptions for each set-up.
loader = botocore.loaders.create_loader()


def resolve(variables, profile):
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(variables["HOME"])
    try:
        session = botocore.session.Session(profile=profile)
        session.register_component("data_loader", loader)
        credentials = session.get_credentials()
        if credentials is None:
            return {"found": "none"}
        key = credentials.get_frozen_credentials()
        return {"id": key.access_key, "token": key.token}
    except Exception as error:
        return {"found": "fails", "why": repr(error)}


json.dump([resolve(**setup) for setup in json.load(sys.stdin)], sys.stdout)
