"""The manager and the agents as a stock client sees them, with and without the right to call."""

import errno
import http.client
import os
import ssl
import stat
from base64 import b64decode, b64encode

import pytest

import rig
import stock_client
import tables

ROOT = 1
SECRET = "for members only"


@pytest.fixture(scope="module")
def federation():
    with rig.Federation() as fed:
        fed.up().mount()
        fed.ctl("policy", "set", "/", "sites=a")
        fed.ctl("put", "-", "/secret", input=SECRET)
        yield fed


@pytest.fixture(scope="module")
def foreign_keys():
    with rig.Federation(["x"]) as other:
        other.up().down()
        yield other.path / "keys"


def name(text):
    return b64encode(os.fsencode(text)).decode()


def make(directory, text, mode=stat.S_IFDIR | 0o755, **op):
    return {"make": {"dir": directory, "name": name(text), "mode": mode}, **op}


def as_admin(fed, *calls):
    keys = fed.path / "keys"
    return stock_client.call(fed.json("status")["manager"], calls, trust=keys, identity=keys)


def test_a_stock_client_makes_looks_up_and_lists(federation):
    mount = federation.mounts[0].path
    assert not (mount / "made").exists()
    ((made,),) = as_admin(federation, ("Manager.Commit", {"ops": [make(ROOT, "made")]}))
    ino = made["results"][0]["ino"]
    (mount / "made/by a mount").write_text("12345")
    ops = [make(ino, "z"), make(ino, "z"), make(ino, b"\xff", stat.S_IFIFO | 0o600)]
    (batch,), (found,), (absent,), (listing,), (where,) = as_admin(
        federation,
        ("Manager.Commit", {"ops": ops}),
        ("Manager.Lookup", {"dir": ino, "name": name("by a mount")}),
        ("Manager.Lookup", {"dir": ino, "name": name("absent")}),
        ("Manager.List", {"dir": ino}),
        ("Manager.Where", {"path": name("/secret")}),
    )
    assert [result.get("code", 0) for result in batch["results"]] == [0, errno.EEXIST, 0]
    assert (int(found["attr"]["ino"]), found["attr"]["size"]) == (
        (mount / "made/by a mount").stat().st_ino,
        "5",
    )
    assert "attr" not in absent
    names = [b64decode(entry["name"]) for entry in listing["entries"]]
    assert names == sorted(os.listdir(bytes(mount / "made"))) == [b"by a mount", b"z", b"\xff"]
    assert [location["site"] for location in where["locations"]] == ["a"]


def test_a_resent_batch_is_applied_once_even_after_a_crash(fed):
    def commit(*ops):
        return "Manager.Commit", {"session": 77, "durable": True, "ops": ops}

    swap = {
        "rename": {"dir": ROOT, "name": name("x"), "new_dir": ROOT, "new_name": name("y"), "exchange": True}
    }
    once = commit(swap | {"seq": 3})
    listing = "Manager.List", {"dir": ROOT}

    def inodes(replies):
        return [entry["attr"]["ino"] for entry in replies[0]["entries"]]

    _, before, _, (again,), after = as_admin(
        fed, commit(make(ROOT, "x", seq=1), make(ROOT, "y", seq=2)), listing, once, once, listing
    )
    assert again["committed_seq"] == "3"
    assert inodes(after) == inodes(before)[::-1] != inodes(before)
    fed.kill("mdm")
    fed.up()
    assert inodes(as_admin(fed, once, listing)[1]) == inodes(after)


def test_malformed_requests_get_an_errno_and_change_nothing(federation):
    before = sorted(os.listdir(federation.mounts[0].path))
    ops = [make(ROOT, text) for text in ("", ".", "..", "a/b", "a\0b", "x" * 5000)]
    ops += [{}, make(1 << 40, "orphan"), make(ROOT, "typeless", mode=0o170644), {"update": {"ino": ROOT}}]
    (batch,), missing, unknown = as_admin(
        federation,
        ("Manager.Commit", {"ops": ops}),
        ("Manager.Where", {"path": name("/absent")}),
        ("Manager.SetSite", {"name": "a", "overrides": [{"resource": "luck"}]}),
    )
    assert [bool(result.get("code")) for result in batch["results"]] == [True] * len(ops)
    assert (missing["errno"], unknown["errno"]) == (errno.ENOENT, errno.EINVAL)
    assert sorted(os.listdir(federation.mounts[0].path)) == before


@pytest.mark.parametrize("caller", ["no TLS", "no certificate", "another federation's"])
def test_a_stranger_gets_nothing_by_grpc(federation, foreign_keys, caller):
    keys = federation.path / "keys"
    tls = {
        "trust": None if caller == "no TLS" else keys,
        "identity": foreign_keys if caller == "another federation's" else None,
    }
    calls = [("Manager.Status", {}), ("Manager.Commit", {"ops": [make(ROOT, "intruder")]})]
    outcomes = stock_client.call(federation.json("status")["manager"], calls, **tls)
    agent = tables.sites(federation)["a"]["address"]
    outcomes += stock_client.call(agent, [("Site.Measure", {})], server_name="a.site.atlasfs", **tls)
    assert outcomes == [{"status": "UNAVAILABLE", "errno": None}] * 3
    assert not (federation.mounts[0].path / "intruder").exists()


def test_an_agent_takes_orders_from_the_manager_alone(federation):
    keys, (secret,) = federation.path / "keys", tables.objects(federation, "/secret")
    (outcome,) = stock_client.call(
        tables.sites(federation)["a"]["address"],
        [("Site.Remove", {"paths": [name(secret["path"])]})],
        trust=keys,
        identity=keys,
        server_name="a.site.atlasfs",
    )
    assert outcome["errno"] == errno.EACCES
    assert secret["disk"].read_text() == SECRET


def test_an_agent_serves_data_to_members_alone(federation, foreign_keys):
    def read(path, identity):
        context = ssl.create_default_context(cafile=federation.path / "keys/ca.pem")
        context.check_hostname = False
        if identity:
            context.load_cert_chain(identity / "admin.pem", identity / "admin.key")
        address = tables.sites(federation)["a"]["data_address"]
        connection = http.client.HTTPSConnection(address, context=context, timeout=10)
        # ObjectCall{path, length: 100}
        body = b"\x0a" + bytes([len(path)]) + path.encode() + b"\x28\x64"
        try:
            connection.request("POST", "/v1/read", body)
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else None
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()

    keys, (secret,) = federation.path / "keys", tables.objects(federation, "/secret")
    assert read(secret["path"], keys) == SECRET
    assert read(secret["path"], None) is None
    assert read(secret["path"], foreign_keys) is None
    assert read(".atlasfs-site", keys) is None
