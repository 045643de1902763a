"""What each role can reach at the manager and the agents, and what other users of a machine can."""

import configparser
import errno
import http.client
import os
import re
import ssl
import stat
from base64 import b64encode

import pytest

import rig
import stock_client
import tables
from steps import MIB, contents_for, frozen, invite, write_durably

SECRET = b"for members only"
ADMIN_CALLS = re.findall(
    r"rpc (\w+)",
    (rig.CHECKOUT / "proto/manager.proto").read_text().split("For admins")[1].split("For everybody")[0],
)
READ, WRITE = b"\x28\x64", b"\x10\x01\x18\x01\x3a\x01x"  # ObjectCall{length: 100}; {WRITE, create, data: "x"}


def field(number, data):
    return bytes([number << 3 | 2, len(data)]) + data


def identity_of(fed, credentials):
    """A directory with the certificate and key of a credentials file, as a stock client takes them."""
    (directory := fed.dir / f"{credentials.stem}-pem").mkdir(exist_ok=True)
    (file := configparser.ConfigParser(interpolation=None)).read(credentials)
    for name, key in (("admin.pem", "certificate"), ("admin.key", "key")):
        (directory / name).write_text(file["atlasfs"][key].replace("\\n", "\n"))
    return directory


def post(fed, identity, route, body):
    """The reply of site a's agent, or None if it refuses."""
    context = ssl.create_default_context(cafile=fed.path / "keys/ca.pem")
    context.check_hostname = False
    context.load_cert_chain(identity / "admin.pem", identity / "admin.key")
    connection = http.client.HTTPSConnection(fed.address, context=context, timeout=10)
    try:
        connection.request("POST", route, body)
        response = connection.getresponse()
        return response.read() if response.status == 200 else None
    except (OSError, http.client.HTTPException):
        return None
    finally:
        connection.close()


@pytest.fixture(scope="module")
def guarded():
    with rig.Federation() as fed:
        root = fed.site_root("a")
        for path in (root / "lent/f", root / "lent-not/f", fed.dir / "outside/f"):
            path.parent.mkdir()
            path.write_bytes(SECRET)
        fed.up().ctl("policy", "set", "/", "sites=a")
        fed.ctl("put", "-", "/secret", input=SECRET, text=False)
        fed.ctl("adopt", "a:lent", "/lent")
        fed.ctl("sync")
        fed.ctl("backup", "--to-sites")
        for link in ("lent/out", "atlasfs-objects/out"):
            (root / link).symlink_to(fed.dir / "outside")
            (root / f"{link}f").symlink_to(fed.dir / "outside/f")
        fed.address = tables.sites(fed)["a"]["data_address"]
        fed.roles = {role: identity_of(fed, invite(fed, role, f"some-{role}")) for role in ("client", "site")}
        yield fed


def everything_readable(fed, identity, path):
    """What each route gives of a path."""
    path = os.fsencode(path)
    requests = {
        "/v1/read": field(1, path) + READ,
        "/v1/fetch": field(1, field(1, path) + b"\x18" + bytes([len(SECRET)])),
        "/v1/export": field(1, field(1, path) + b"\x18\x64"),
    }
    return {route for route, body in requests.items() if SECRET in (post(fed, identity, route, body) or b"")}


def test_each_role_has_its_own_routes_and_a_revoked_one_has_none(guarded):
    for path in (tables.objects(guarded, "/secret")[0]["path"], "lent/f"):
        assert everything_readable(guarded, guarded.roles["client"], path) == {"/v1/read", "/v1/fetch"}
        assert everything_readable(guarded, guarded.roles["site"], path) == {"/v1/export"}
    for role in guarded.roles:
        identity = identity_of(guarded, invite(guarded, role, f"former-{role}"))
        guarded.ctl("revoke", f"former-{role}")
        assert everything_readable(guarded, identity, "lent/f") == set()
        again = invite(guarded, role, f"former-{role}").rename(guarded.dir / f"again-{role}.conf")
        assert everything_readable(guarded, identity_of(guarded, again), "lent/f")
        assert everything_readable(guarded, identity, "lent/f") == set()


def test_no_request_leaves_what_a_site_has_been_given(guarded):
    outside = guarded.dir / "outside"
    paths = [
        "lent-not/f",
        "lent/../lent-not/f",
        "lent/../../../outside/f",
        "atlasfs-objects/../../../outside/f",
        outside / "f",
    ]
    paths += [f"{top}/{way}" for top in ("lent", "atlasfs-objects") for way in ("out/f", "outf", "out/new")]
    for path in paths:
        for identity in guarded.roles.values():
            assert everything_readable(guarded, identity, path) == set(), path
    (backup, *_) = guarded.site_root("a").glob("atlasfs-backups/catalog-*")
    client = guarded.roles["client"]
    for path in map(
        os.fsencode, [*paths, "lent/f", "lent/new", ".atlasfs-site", f"atlasfs-backups/{backup.name}"]
    ):
        assert post(guarded, client, "/v1/object", field(1, path) + WRITE) is None, path
        assert post(guarded, client, "/v1/store", field(1, field(1, path) + field(2, b"x"))) is None, path
    assert (
        post(guarded, client, "/v1/read", field(1, f"atlasfs-backups/{backup.name}".encode()) + READ) is None
    )
    assert post(guarded, client, "/v1/object", field(1, b"atlasfs-objects/000/own") + WRITE) is not None
    assert [path.read_bytes() for path in (*outside.iterdir(), guarded.site_root("a") / "lent/f")] == [
        SECRET
    ] * 2


def test_only_an_admin_makes_an_admins_calls_and_a_site_reads_no_names(guarded):
    keys, manager = guarded.path / "keys", guarded.json("status")["manager"]
    assert {"Backup", "Adopt", "RemoveSite", "Invite"} < set(ADMIN_CALLS)
    calls = [(f"Manager.{name}", {}) for name in ADMIN_CALLS]
    reads = [("Manager.List", {"dir": 1}), ("Manager.ListTrash", {"path": b64encode(b"/").decode()})]
    for role, made in (("client", calls), ("site", calls + reads)):
        replies = stock_client.call(manager, made, trust=keys, identity=guarded.roles[role])
        assert [reply["errno"] for reply in replies] == [errno.EACCES] * len(made)


def test_keys_the_catalog_and_objects_are_private(guarded):
    def is_private(path):
        return any(not step.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for step in (path, path.parent))

    secrets = [
        *guarded.path.glob("keys/*"),
        *guarded.path.glob("catalog.db*"),
        *guarded.dir.glob("some-*.conf"),
    ]
    stored = [path for path in guarded.site_root("a").glob("atlasfs-*/**/*") if not path.is_symlink()]
    assert len(secrets) > 9
    assert len(stored) > 3
    assert [path for path in secrets + stored if not is_private(path)] == []


def test_renewed_certificates_work_beside_the_old(fed, mnt):
    files = [invite(fed, "client", "laptop"), invite(fed, "site", "oslo"), *fed.path.glob("keys/*.conf")]
    before = [path.read_text() for path in files]
    for source in (*files[:2], fed.path):
        fed.run("atlasctl", "-f", source, "renew")
    assert all(path.read_text() != old for path, old in zip(files, before, strict=True))
    fed.kill("site-a")
    fed.up().ctl("policy", "set", "/", "sites=a")
    (mnt.path / "f").write_text("reading")
    fed.down()
    fed.up()
    assert (fed.mount("laptop", "access=agent", source=files[0]).path / "f").read_text() == "reading"
    fed.ctl("revoke", "oslo")
    assert "revoked" in fed.run("atlasctl", "-f", files[1], "renew", check=False).stderr


def test_a_write_that_timed_out_does_not_land_on_a_later_one(fed):
    fed.ctl("policy", "set", "/", "sites=a")
    distant, near = fed.mount("distant", "access=agent,site_timeout=1"), fed.mount("near")
    write_durably(near.path / "f", data := contents_for("f", MIB))
    fd = os.open(distant.path / "f", os.O_WRONLY)
    with frozen(fed.pid("site-a")):
        os.pwrite(fd, b"given up", 0)
        assert rig.errno_of(os.close, fd) == errno.EIO
        write_durably(near.path / "f", b"acknowledged")
    rig.wait_until(lambda: fed.ctl("migrate", "/f", "--to", "b", check=False).returncode == 0, 30)
    assert (near.path / "f").read_bytes() == b"acknowledged" + data[12:]
