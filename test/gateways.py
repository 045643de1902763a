"""Gateways for tests, and HTTP requests to them."""

import contextlib
import http.client
import json
import tempfile
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

import rig

BLOCK = 64 << 10
SMALL_BLOCKS = ("--block-size", BLOCK)
# Accounts that every Debian system has.
ALICE, BOB, GUEST = "daemon", "bin", "nobody"


class Reply:
    def __init__(self, response):
        self.status, self.headers, self.body = response.status, response.headers, response.read()

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def exception(self):
        return self.status, self.json["RemoteException"]["exception"]


class Gateway:
    """A running `atlas-gateway`, on free ports unless the options say otherwise."""

    def __init__(self, fed, *options, host="127.0.0.1", source=None):
        listeners = [word for name in ("--http", "--hdfs") for word in (name, f"{host}:0")]
        self.log_path = fed.dir / "log" / f"atlas-gateway-{len(fed.children)}.log"
        self.process = fed.spawn(
            "atlas-gateway", "-f", source or fed.path, "--cache", fed.dir, *listeners, *options
        )
        rig.wait_until(lambda: "hdfs://" in self.log or self.process.poll() is not None, 30, "the gateway")
        assert self.process.poll() is None, self.log
        self.url, self.hdfs_url = self.log.split()[:2]
        self.http, self.hdfs = (
            (each.hostname, each.port) for each in map(urlsplit, (self.url, self.hdfs_url))
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    @property
    def log(self):
        return self.log_path.read_text()

    def connect(self):
        return http.client.HTTPConnection(*self.http, timeout=30 * rig.TIME_SCALE)

    def request(self, target, method="GET", body=None, **headers):
        """The target is sent as it is. `If_Match` is the header If-Match."""
        with contextlib.closing(self.connect()) as connection:
            connection.request(
                method, target, body, {key.replace("_", "-"): value for key, value in headers.items()}
            )
            return Reply(connection.getresponse())

    def get(self, path, **headers):
        return self.request(quote(path, safe="/+=,&"), **headers)

    def webhdfs(self, method, path, op, body=None, user=ALICE, headers=None, **parameters):
        """Follows a redirect, and sends the body only then."""
        query = urlencode({"op": op, "user.name": user, **parameters})
        reply = self.request(f"/webhdfs/v1{quote(path)}?{query}", method, **headers or {})
        if reply.status != 307:
            return reply
        return self.request(reply.headers["Location"].removeprefix(self.url), method, body, **headers or {})


class Place:
    """A new directory that anybody may write: `disk` on the mount, and `place / name` in the federation."""

    def __init__(self, fed, *policy):
        self.disk = Path(tempfile.mkdtemp(dir=fed.mounts[0].path))
        self.disk.chmod(0o777)
        self.path = f"/{self.disk.name}"
        if policy:
            fed.ctl("policy", "set", self.disk, *policy)

    def __truediv__(self, name):
        return f"{self.path}/{name}"

    def put(self, name, data, mode=0o644):
        (self.disk / name).parent.mkdir(parents=True, exist_ok=True)
        (self.disk / name).write_bytes(data)
        (self.disk / name).chmod(mode)
        return self / name


def write_tokens(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    path.chmod(0o600)
    return path


def make_certificate(directory, address="127.0.0.1"):
    """Returns the certificate, and the options that serve it."""
    certificate, key = directory / "cert.pem", directory / "key.pem"
    rig.run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"),
        *(
            "-subj",
            "/CN=gateway",
            "-addext",
            f"subjectAltName=IP:{address}",
            "-keyout",
            key,
            "-out",
            certificate,
        ),
    )
    return certificate, ("--tls-cert", certificate, "--tls-key", key)
