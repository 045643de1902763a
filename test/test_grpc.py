"""The manager and the agents as a stock client sees them, with and without the right to call."""

import errno
import http.client
import os
import random
import ssl
import stat
from base64 import b64decode, b64encode

import pytest

import rig
import stock_client
import tables
from steps import query_catalog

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


def random_births(rng, first_id):
    """Mostly what a mount sends for new files, with names and numbers that now and then are taken."""
    ops, directories, files = [], [ROOT], []
    for number in range(first_id, first_id + 600, 3):
        ino = rng.choice(files)[0] if files and rng.random() < 0.01 else number
        kind = rng.choice([stat.S_IFREG] * 5 + [stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO])
        fields = make(rng.choice(directories), str(rng.randrange(3000)), kind | rng.randrange(0o10000))[
            "make"
        ]
        fields |= {"ino": ino, "gid": rng.randrange(3), "target": name("t")}
        directories += [ino] * (kind == stat.S_IFDIR)
        if kind == stat.S_IFREG:
            fields["placed"] = placed = {"object": number + 1, "site": rng.choice([0, 9]), "tag": 5}
            fields["handle"] = number if rng.random() < 0.7 else 0
            files.append((ino, placed))
        ops.append({"make": fields})
        while files and rng.random() < 0.6:
            ino, placed = rng.choice(files[-3:])
            update = {"ino": ino, "placed": placed, "size": rng.randrange(3), "mtime_ns": number}
            replaced = {"object": placed["object"], "generation": rng.choice([0, 1, 1, 1])}
            moved = {"placed": {"object": placed["object"] + 1, "site": 9, "tag": 6}, "replaces": replaced}
            change = {"ino": rng.choice([ino, directories[-1]]), "fields": rng.randrange(64), "mode": 0o2750}
            choices = [{"update": update}, {"update": update | moved}, {"set_attr": change}]
            ops.append(rng.choice([*choices, {"close": {"handle": ino}}]))
    return [op | {"seq": seq, "time_ns": seq, "delegated": True} for seq, op in enumerate(ops, 1)]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_a_batch_leaves_the_rows_that_its_operations_leave_one_by_one(engine, seed):
    def rows_after(batches):
        catalog = engine if engine == "sqlite" else rig.postgres().new_database()
        with rig.Federation([], catalog=catalog) as fed:
            calls = [("Manager.Commit", {"session": 7, "ops": ops}) for ops in batches]
            (reserved,), *replies = as_admin(fed.up(), ("Manager.Reserve", {"count": 1000}), *calls)
            assert int(reserved["first"]) == ROOT + 1
            failures = [
                (each["seq"], each["code"]) for (reply,) in replies for each in reply.get("results", [])
            ]
            queries = [
                "SELECT * FROM inode WHERE ino > 1 AND nlink > 0",
                "SELECT mode, nlink, mtime, ctime FROM inode WHERE ino = 1",
                "SELECT id, kind, ino, generation, size FROM object",
                *(f"SELECT * FROM {table}" for table in ("entry", "extent", "hold")),
                # A retired one is doomed whenever the manager comes round to it.
                "SELECT object, tag, site, state = 0, generation, mtime FROM replica",
            ]
            return failures, {(sql, row) for sql in queries for row in query_catalog(fed, sql)}

    ops = random_births(random.Random(seed), ROOT + 1)
    failures, rows = rows_after([ops[start : start + 40] for start in range(0, len(ops), 40)])
    expected_failures, expected_rows = rows_after([[op] for op in ops])
    assert failures == expected_failures
    assert sorted(rows ^ expected_rows, key=repr) == []
    assert len({sql for sql, _ in rows}) == 7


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
