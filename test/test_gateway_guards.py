"""Who gets into a gateway, and what it refuses."""

import base64
import contextlib
import http.client
import random
import socket
import ssl
import struct
import time

import pytest

import rig
from gateways import ALICE, BOB, Gateway, Place, make_certificate, write_tokens
from hdfs_client import (
    PREAMBLE,
    PROTOCOL,
    READ,
    DataLink,
    Hdfs,
    HdfsError,
    Link,
    frame,
    read_message,
    refusal,
    varint,
)
from hosts import Switch
from steps import invite

READS, WRITES, BOBS = "r" * 32, "w" * 32, "b" * 32


@pytest.fixture(scope="module")
def gateway(federation):
    """With the defaults, and a client's credentials."""
    return Gateway(federation, source=invite(federation, "client", "gateway"))


@pytest.fixture
def place(federation):
    return Place(federation)


@pytest.fixture
def tokens(tmp_path):
    lines = ["# people", "", f"{ALICE} {READS}\r", f"{ALICE}\t{WRITES} write", f"{BOB} {BOBS} write"]
    return write_tokens(tmp_path / "tokens", *lines)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def misuse(federation, *options):
    result = federation.run("atlas-gateway", "-f", federation.path, *options, check=False)
    assert result.returncode == 2 and not result.stdout, result
    return result.stderr


def test_it_is_read_only_unless_told_otherwise(gateway, place):
    path = place.put("file", b"kept", 0o666)
    with Hdfs(gateway.hdfs, ALICE) as hdfs:
        attempts = [
            (hdfs.create, place / "new"),
            (hdfs.append, path),
            (hdfs.mkdir, place / "new"),
            (hdfs.call, "delete", path, True),
            (hdfs.call, "rename", path, place / "new"),
            (hdfs.call, "truncate", path, 0, hdfs.name),
            (hdfs.call, "setReplication", path, 2),
            (hdfs.call, "setStoragePolicy", place.path, "RECORDS"),
        ]
        assert {refusal(*attempt) for attempt in attempts} == {"AccessControlException"}
        assert hdfs.read(path) == b"kept"
    for method, op in (("PUT", "CREATE"), ("POST", "APPEND"), ("PUT", "MKDIRS"), ("DELETE", "DELETE")):
        assert gateway.webhdfs(method, path, op, b"x").exception == (403, "AccessControlException")
    assert {each.name: each.read_bytes() for each in place.disk.iterdir()} == {"file": b"kept"}


def test_a_token_says_who_calls_and_whether_to_write(federation, place, tokens):
    with Gateway(federation, "--writable", "--tokens", tokens) as gateway:
        path = place / "private"

        def create(token):
            return gateway.webhdfs(
                "PUT", path, "CREATE", b"mine", BOB, bearer(token), permission="600"
            ).status

        assert [create(token) for token in ("x" * 32, "", READS, WRITES)] == [401, 401, 403, 201]
        assert (place.disk / "private").owner() == ALICE
        basic = base64.b64encode(f"anybody:{READS}".encode()).decode()
        assert gateway.get(path, Authorization=f"Basic {basic}").body == b"mine"
        assert gateway.request(f"{path}?token={READS}").body == b"mine"
        assert gateway.webhdfs("GET", path, "OPEN", delegation=READS).body == b"mine"
        assert gateway.webhdfs("GET", path, "OPEN", user=ALICE, headers=bearer(BOBS)).status == 403
        assert gateway.get("/").status == gateway.webhdfs("GET", "/", "LISTSTATUS").status == 401
        assert READS not in gateway.log


def test_a_public_gateway_lets_the_guest_read_and_no_more(federation, place, tokens):
    with Gateway(
        federation, "--writable", "--public", "--tokens", tokens, "--cors", "https://maps.example"
    ) as gateway:
        assert (
            gateway.webhdfs(
                "PUT", place / "own", "CREATE", b"", headers=bearer(WRITES), permission="600"
            ).status
            == 201
        )
        path = place.put("open", b"open")
        assert gateway.get(path, Host="gateway.example").body == b"open"
        assert gateway.webhdfs("GET", place / "own", "OPEN", user=ALICE).status == 403
        assert gateway.webhdfs("DELETE", path, "DELETE").status == 403
        for origin, allowed in (("https://maps.example", True), ("https://other.example", False)):
            for method in ("GET", "OPTIONS"):
                headers = gateway.request(path, method, Origin=origin).headers
                assert headers["Access-Control-Allow-Origin"] == (origin if allowed else None)


def test_a_web_page_cannot_use_what_is_trusted_to_loopback(federation, place):
    path = place.put("file", b"kept", 0o666)
    with Gateway(federation, "--writable") as gateway:
        statuses = [
            gateway.get(path, Host=host).status
            for host in ("localhost:1", "[::1]", "127.0.0.1.example", "a b")
        ]
        assert statuses == [200, 200, 403, 400]
        page = {"Origin": "https://other.example"}
        assert "Access-Control-Allow-Origin" not in gateway.get(path, **page).headers
        assert gateway.request(f"/webhdfs/v1{path}?op=APPEND&data=true", "POST", b"x", **page).status == 403
    assert (place.disk / "file").read_bytes() == b"kept"


@pytest.mark.root
def test_beyond_loopback_it_needs_tls_tokens_and_a_list_of_networks(tmp_path, tokens):
    with Switch() as switch:
        server, friend, stranger = (switch.add_host() for _ in range(3))
        certificate, tls = make_certificate(tmp_path, server.address)
        with server.entered(), rig.Federation(["a"]) as fed:
            fed.up()
            for address in (f"{server.address}:0", "0.0.0.0:0"):
                assert "--allow" in misuse(fed, "--hdfs", address)
                assert "TLS" in misuse(fed, "--http", address, "--tokens", tokens)
                assert "--tokens" in misuse(fed, "--http", address, *tls)
            options = (*tls, "--tokens", tokens, "--allow", f"{friend.address}/32")
            gateway = Gateway(fed, *options, host=server.address)
            with friend.entered(), Hdfs(gateway.hdfs, ALICE) as hdfs:
                assert hdfs.status("/").is_directory
            with stranger.entered():
                with pytest.raises(ConnectionError), Hdfs(gateway.hdfs, ALICE) as hdfs:
                    hdfs.status("/")
                with pytest.raises((ConnectionError, http.client.HTTPException)):
                    gateway.get("/", **bearer(READS))
                context = ssl.create_default_context(cafile=certificate)
                gateway.connect = lambda: http.client.HTTPSConnection(*gateway.http, context=context)
                assert gateway.get("/", **bearer(READS)).json["entries"] == []
                assert gateway.get("/").status == 401
            assert f"refused {stranger.address}" in gateway.log


def test_bad_options_say_what_is_wrong(federation, tmp_path, tokens):
    cases = {
        ("--guest", "root"): "no caller may be",
        ("--allow", "192.0.2.1/24"): "beyond its prefix",
        ("--allow", "everyone"): "not a network",
        ("--peer", "a=host"): "SITE=HOST:PORT",
        ("--block-size", "1000"): "multiple of 64Ki",
        ("--idle", "0"): "--idle",
        ("--http", "a b"): "not an address",
        ("--tls-key", tokens): "go together",
        ("--tokens", write_tokens(tmp_path / "short", f"{ALICE} hunter2")): "line 1: a token is 16",
        ("--tokens", write_tokens(tmp_path / "root", "#", f"root {READS}")): "line 2: 'root' is root",
        ("--tokens", write_tokens(tmp_path / "twice", f"{ALICE} {READS}", f"{BOB} {READS}")): "same token",
        ("--tokens", write_tokens(tmp_path / "none")): "has no token",
    }
    for options, cause in cases.items():
        said = misuse(federation, *options)
        assert cause in said and "hunter2" not in said and READS not in said
    tokens.chmod(0o644)
    assert "chmod" in misuse(federation, "--tokens", tokens)


def test_oversized_and_foreign_frames_are_refused_before_they_are_read(federation, gateway, place):
    with Hdfs(gateway.hdfs, ALICE) as hdfs:
        hdfs.send(struct.pack(">I", (256 << 10) + 1))
        with pytest.raises(HdfsError, match="over the limit"):
            hdfs.finish()
    for start, cause in (
        (b"hrpc\x09\x00\xdf", b"SASL"),
        (b"hrpc\x04\x00\x00", b"version"),
        (PREAMBLE + frame(1, {1: "x"}, {}), b"introduction"),
    ):
        with Link(gateway.hdfs) as link:
            link.send(start)
            assert cause in link.take(*struct.unpack(">I", link.take(4)))
    for start, cause in (
        (struct.pack(">HB", 28, READ) + varint(1 << 30), b"over the limit"),
        (b"GET", b"neither"),
    ):
        with Link(gateway.hdfs) as link:
            link.send(start)
            assert cause in read_message(link.take)[5]
    with (
        Gateway(federation, "--writable") as writable,
        Hdfs(writable.hdfs, ALICE) as hdfs,
        hdfs.create(place / "file").add_block() as link,
    ):
        link.send(struct.pack(">IH", (2 << 20) + 5, 25))
        assert read_message(link.take)[2] == 1
    assert gateway.get("/", Padding="x" * 40_000).status == 431


def test_mangled_conversations_never_stop_it(gateway, place):
    rng, path = random.Random(1), place.put("file", b"data")
    with Hdfs(gateway.hdfs, ALICE) as hdfs, DataLink(gateway.hdfs) as data:
        block, sent = hdfs.blocks(path)[0], []
        data.send = lambda more: (sent.append(more), data.socket.sendall(more))
        data.read(block)
    calls = frame(-3, {2: {1: ALICE}}) + frame(
        1, {1: "getListing", 2: PROTOCOL}, {1: place.path, 2: "", 3: 1}
    )
    request = f"GET {path}?op=OPEN HTTP/1.1\r\nHost: localhost\r\nRange: bytes=1-2\r\n\r\n".encode()
    for _ in range(300):
        address, good = rng.choice(
            [(gateway.hdfs, PREAMBLE + calls), (gateway.hdfs, sent[0]), (gateway.http, request)]
        )
        bad = bytearray(good)
        for _ in range(rng.randint(1, 3)):
            bad[rng.randrange(len(bad))] = rng.randrange(256)
        with Link(address) as link, contextlib.suppress(OSError):
            link.send(bad)
            link.socket.shutdown(socket.SHUT_WR)
            link.drain()
    with Hdfs(gateway.hdfs, ALICE) as hdfs:
        assert hdfs.read(path) == gateway.get(path).body == b"data"


def is_served(gateway, port):
    try:
        if port == "http":
            return gateway.get("/").status == 200
        with Hdfs(gateway.hdfs, ALICE) as hdfs:
            return hdfs.status("/").is_directory
    except (ConnectionError, http.client.HTTPException):
        return False


@pytest.mark.parametrize("port", ["http", "hdfs"])
def test_connections_past_the_limit_are_refused_and_idle_ones_dropped(federation, port):
    with Gateway(federation, "--connections", 3, "--idle", 2) as gateway, contextlib.ExitStack() as stack:
        start = time.monotonic()
        links = [stack.enter_context(Link(getattr(gateway, port))) for _ in range(3)]
        links[0].send(b"GET / HT" if port == "http" else PREAMBLE + b"\0")
        assert not is_served(gateway, port) or time.monotonic() - start > 2
        for link in links:
            link.drain()
        assert time.monotonic() - start >= 2
        rig.wait_until(lambda: is_served(gateway, port), what="room for a connection")
