"""The `demo` provider: a real Terraform provider for the tests, which speaks plugin protocol 6."""

import os
import pathlib
import time

from tf import iface, runner, types
from tf.schema import Attribute, Schema


class File(iface.Resource):
    """`demo_file`: a file on disk. To edit the file is to cause drift."""

    def __init__(self, _provider):
        pass

    @classmethod
    def get_name(cls):
        return "file"

    @classmethod
    def get_schema(cls):
        return Schema(
            attributes=[
                Attribute("path", types.String(), required=True, requires_replace=True),
                Attribute("content", types.String(), required=True),
                # Only this schema says that it is a secret, so the module's code gives no hint.
                Attribute("password", types.String(), optional=True, sensitive=True),
            ]
        )

    def create(self, ctx, planned):
        pathlib.Path(planned["path"]).write_text(planned["content"])
        return planned

    def read(self, ctx, current):
        path = pathlib.Path(current["path"])
        return {**current, "content": path.read_text()} if path.exists() else None

    def update(self, ctx, current, planned):
        return self.create(ctx, planned)

    def delete(self, ctx, current):
        pathlib.Path(current["path"]).unlink(missing_ok=True)


class SlowUpload(iface.Resource):
    """`demo_slow_upload`: posts to a Cloud Storage URL, but only after its first token has expired.

    Like the Google provider, it gives the file in GOOGLE_CREDENTIALS to Google's client library,
    which gets and renews the tokens.
    """

    def __init__(self, _provider):
        pass

    @classmethod
    def get_name(cls):
        return "slow_upload"

    @classmethod
    def get_schema(cls):
        return Schema(attributes=[Attribute("url", types.String(), required=True, requires_replace=True)])

    def create(self, ctx, planned):
        import google.auth
        import requests
        from google.auth.transport.requests import AuthorizedSession

        credentials, _ = google.auth.load_credentials_from_file(
            os.environ["GOOGLE_CREDENTIALS"], scopes=["https://www.googleapis.com/auth/cloud-platform"]
        )
        session, url = AuthorizedSession(credentials), planned["url"]
        session.post(url, data="started").raise_for_status()
        first_token = {"Authorization": f"Bearer {credentials.token}"}
        deadline = time.monotonic() + 120
        while requests.post(url, data="waiting", headers=first_token).status_code != 401:
            if time.monotonic() > deadline:
                raise TimeoutError("the first token never expired")
            time.sleep(0.25)
        session.post(url, data="finished").raise_for_status()
        return planned

    def read(self, ctx, current):
        return current

    def update(self, ctx, current, planned):
        return planned

    def delete(self, ctx, current):
        pass


class Demo(iface.Provider):
    def get_model_prefix(self):
        return "demo_"

    def full_name(self):
        return "registry.example/example/demo"

    def get_provider_schema(self, diags):
        return Schema(attributes=[])

    def validate_config(self, diags, config):
        pass

    def configure_provider(self, diags, config):
        pass

    def get_data_sources(self):
        return []

    def get_resources(self):
        return [File, SlowUpload]


runner.run_provider(Demo())
