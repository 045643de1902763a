"""`put` from a URL, against a server on loopback that breaks off."""

import contextlib
import http.server
import os
import ssl
import threading

import pytest

import rig
from jobs import counted, job
from steps import MIB, contents_for, fails

DATA = contents_for("download", 5 * MIB)


class Handler(http.server.BaseHTTPRequestHandler):
    """Each request takes the next of `script`: how many bytes to send before breaking off, or a status."""

    def do_GET(self):
        server = self.server
        step = server.script.pop(0) if server.script else len(server.data)
        if self.path == "/moved":
            return self.reply(302, Location=server.target)
        if isinstance(step, str):
            return self.reply(int(step))
        resumes = server.ranges and self.headers["Range"] and self.headers["If-Range"] == server.tag
        start = int(self.headers["Range"][len("bytes=") : -1]) if resumes else 0
        server.starts.append(start)
        size = len(server.data)
        self.reply(
            206 if resumes else 200,
            size - start,
            ETag=server.tag,
            Content_Range=f"bytes {start}-{size - 1}/{size}",
        )
        return self.wfile.write(server.data[start : start + step])

    def reply(self, status, length=0, **headers):
        self.send_response(status)
        for name, value in {"Content_Length": length, **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(tls=None):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.data, server.tag, server.ranges, server.script, server.starts = DATA, '"1"', True, [], []
        server.url = f"http{'s' if tls else ''}://127.0.0.1:{server.server_port}"
        server.socket = tls.wrap_socket(server.socket, server_side=True) if tls else server.socket
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def server(fed):
    fed.env["no_proxy"] = "*"
    with serving() as running:
        yield running


def test_a_download_goes_on_where_it_broke_off(fed, server, mnt):
    server.script, server.target = [None, MIB, None, "503", None, 2 * MIB], f"{server.url}/file"
    fed.ctl("put", f"{server.url}/moved", "/f")
    assert (server.starts, (mnt.path / "f").read_bytes()) == ([0, MIB, 3 * MIB], DATA)
    assert (os.listdir(mnt.path), os.listxattr(mnt.path / "f")) == (["f"], [])


@pytest.mark.parametrize("change", [None, "version", "ranges", "url"])
def test_the_next_command_goes_on_only_with_the_same_bytes(fed, server, mnt, change):
    (mnt.path / "a b.nc").write_text("old")
    server.script = [4 * MIB, "403"]
    url = f"{server.url}/a%20b.nc?key=1"
    assert "the same command goes on" in fails(fed, "put", url, "/")
    assert (mnt.path / "a b.nc").read_text() == "old"
    server.data = DATA[::-1][: 3 * MIB] if change else DATA
    server.tag, server.ranges = '"2"' if change == "version" else server.tag, change != "ranges"
    fed.ctl("put", url + ("2" if change == "url" else ""), "/")
    assert (server.starts, (mnt.path / "a b.nc").read_bytes()) == ([0, 0 if change else 4 * MIB], server.data)
    assert os.listdir(mnt.path) == ["a b.nc"]


def test_a_failure_names_its_cause_and_leaves_nothing(fed, server, mnt):
    server.script, server.target = ["404"], f"file://{fed.path}/keys/admin.conf"
    assert "404" in fails(fed, "put", f"{server.url}/f", "/")
    assert '"file" not supported' in fails(fed, "put", f"{server.url}/moved", "/")
    assert "needs a file's name" in fails(fed, "put", server.url, "/")
    assert os.listdir(mnt.path) == []


def test_https_is_verified_and_a_job_can_start_from_it(fed):
    key, certificate = fed.dir / "key.pem", fed.dir / "certificate.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    rig.run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ed25519",
        "-nodes",
        "-keyout",
        key,
        "-out",
        certificate,
        *subject,
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    fed.env["no_proxy"] = "*"
    with serving(tls) as server:
        assert "certificate" in fails(fed, "put", f"{server.url}/f", "/")
        options = ["--put", f"{server.url}/f", "--beta", 2]
        assert job(fed, "wc", "/", options=options, env={"SSL_CERT_FILE": str(certificate)}) == counted(DATA)
    assert len(fed.json("where", "/f")["sites"]) == 2
