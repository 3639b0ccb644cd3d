"""Serves the test provider over HTTPS on loopback, as a network mirror and as a provider registry.

Every address under registry.example is the same provider. The server keeps its files in FOLDER:

  versions       the versions on offer, one on each line; it is read again for each request
  downloads      a line for each package that was downloaded: its type and its version
  ca.pem         the certificate to name in SSL_CERT_FILE
  mirror.tfrc    a Terraform CLI config that uses the mirror, whose packages aren't signed
  registry.tfrc  one that uses the registry, which signs the checksums for three platforms
  ready          exists once the server answers
"""

import argparse
import datetime
import functools
import hashlib
import http.server
import io
import ipaddress
import json
import pathlib
import random
import ssl
import sys
import time
import zipfile

import pysequoia
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PLATFORMS = ["darwin_arm64", "linux_amd64", "linux_arm64"]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("folder", type=pathlib.Path)
parser.add_argument("--megabytes", type=int, default=0, help="pad each package to this size")
parser.add_argument("--delay", type=float, default=0, help="wait this many seconds before each download")
parser.add_argument("--build", default="", help="text that makes these packages differ from another server's")
options = parser.parse_args()
signing_key = pysequoia.Tsk.generate("registry.example")


@functools.cache
def package(kind, version, platform):
    """The zip file. The same arguments and options always give the same bytes."""
    source = pathlib.Path(__file__).with_name("provider.py").read_text()
    files = {
        f"terraform-provider-{kind}_v{version}": f"#!{sys.executable}\n{source}",
        "BUILD": f"{platform} {options.build}\n",
        "padding": random.Random(0).randbytes(options.megabytes * 1_000_000),
    }
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        for name, contents in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100755 << 16
            writer.writestr(entry, contents, zipfile.ZIP_DEFLATED, 1)
    return archive.getvalue()


def file_name(kind, version, platform):
    return f"terraform-provider-{kind}_{version}_{platform}.zip"


@functools.cache
def checksum(kind, version, platform):
    return hashlib.sha256(package(kind, version, platform)).hexdigest()


def checksums(kind, version):
    lines = (f"{checksum(kind, version, each)}  {file_name(kind, version, each)}\n" for each in PLATFORMS)
    return "".join(lines).encode()


def answer(path):
    """The bytes or the JSON value at a path, or None."""
    versions = (options.folder / "versions").read_text().split()
    match path.strip("/").split("/"):
        case ["mirror", "registry.example", _, _, "index.json"]:
            return {"versions": {version: {} for version in versions}}
        case ["mirror", "registry.example", _, kind, name] if (version := name.removesuffix(".json")) in versions:
            return {"archives": {each: {"url": f"/files/{kind}/{version}/{each}.zip"} for each in PLATFORMS}}
        case ["registry", _, _, "versions"]:
            platforms = [dict(zip(["os", "arch"], each.split("_"))) for each in PLATFORMS]
            return {"versions": [{"version": each, "protocols": ["6.0"], "platforms": platforms} for each in versions]}
        case ["registry", _, kind, version, "download", system, processor] if version in versions:
            platform, files = f"{system}_{processor}", f"/files/{kind}/{version}"
            certificate = signing_key.extract_certificate()
            return {
                "protocols": ["6.0"],
                "os": system,
                "arch": processor,
                "filename": file_name(kind, version, platform),
                "download_url": f"{files}/{platform}.zip",
                "shasum": checksum(kind, version, platform),
                "shasums_url": f"{files}/SHA256SUMS",
                "shasums_signature_url": f"{files}/SHA256SUMS.sig",
                "signing_keys": {
                    "gpg_public_keys": [{"key_id": certificate.fingerprint[-16:], "ascii_armor": str(certificate)}]
                },
            }
        case ["files", kind, version, "SHA256SUMS"]:
            return checksums(kind, version)
        case ["files", kind, version, "SHA256SUMS.sig"]:
            detached = pysequoia.SignatureMode.DETACHED
            return pysequoia.sign(signing_key.signer(), checksums(kind, version), mode=detached, armor=False)
        case ["files", kind, version, name] if version in versions:
            with open(options.folder / "downloads", "a") as log:
                log.write(f"{kind} {version}\n")
            time.sleep(options.delay)
            return package(kind, version, name.removesuffix(".zip"))


class Handler(http.server.BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        body = answer(self.path)
        if body is None:
            return self.send_error(404)
        self.send_response(200)
        if isinstance(body, dict):
            body = json.dumps(body).encode()
            self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def tls_context():
    """Makes a self-signed certificate for 127.0.0.1, and writes it to ca.pem."""
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test provider")])
    now, day = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(days=1)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(1)
        .not_valid_before(now - day)
        .not_valid_after(now + day)
        .add_extension(loopback, critical=False)
        .sign(key, hashes.SHA256())
    )
    certificate_file, key_file = options.folder / "ca.pem", options.folder / "key.pem"
    certificate_file.write_bytes(certificate.public_bytes(pem))
    key_file.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate_file, key_file)
    return context


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
server.socket = tls_context().wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
origin = f"https://127.0.0.1:{server.server_port}"
for name, text in {
    "versions": "1.0.0\n",
    "downloads": "",
    "mirror.tfrc": f'provider_installation {{\n  network_mirror {{\n    url = "{origin}/mirror/"\n  }}\n}}\n',
    "registry.tfrc": f'host "registry.example" {{\n  services = {{ "providers.v1" = "{origin}/registry/" }}\n}}\n',
    "ready": "",
}.items():
    (options.folder / name).write_text(text)
server.serve_forever()
