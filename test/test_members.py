"""Joining a federation by invitation, what each role may do, and being shut out."""

import contextlib
import errno
import os
import shutil
import sqlite3

import pytest

import rig
from rig import errno_of, wait_until
from steps import fails, fill, invite, make_directory, read_all, write_durably


def ctl_as(fed, credentials, *args):
    return fed.run("atlasctl", "-f", credentials, *args, check=False)


def site_states(fed):
    return {site["name"]: site["state"] for site in fed.json("status")["sites"]}


def join(fed, name):
    credentials = invite(fed, "site", name)
    fed.site_root(name).mkdir(exist_ok=True)
    fed.spawn("atlas-site", "--join", credentials, "--root", fed.site_root(name))
    wait_until(lambda: site_states(fed).get(name) == "up", 20, f"{name} to join")
    return credentials


def mount_is_refused(fed, credentials):
    point = fed.dir / "refused"
    point.mkdir(exist_ok=True)
    options = f"cache={fed.dir}/refused-cache,pidfile={fed.dir}/run/refused.pid,timeout=2"
    result = fed.run("atlasfs", credentials, point, "-o", options, check=False)
    return result.returncode == 1 and result.stderr and not rig.mounts_below(point)


def test_an_invited_client_uses_an_invited_site(fed, mnt):
    credentials = invite(fed, "client", "laptop")
    assert credentials.stat().st_mode & 0o777 == 0o600
    laptop = fed.mount("laptop", "access=agent", source=credentials)
    join(fed, "oslo")
    directory = make_directory(laptop)
    fed.ctl("policy", "set", "/d", "sites=oslo")
    files = fill(directory, 5)
    assert read_all(mnt.path / "d") == files
    assert fed.json("where", "/d")["sites"] == ["oslo"]
    fed.ctl("migrate", "/d", "--to", "a")
    assert fed.json("where", "/d")["sites"] == ["a"]
    assert read_all(directory) == files


def test_only_an_admin_administers(fed, mnt):
    write_durably(mnt.path / "file")
    [before] = fed.json("where", "/file")["sites"]
    target = next(name for name in fed.sites if name != before)
    invite(fed, "client", "victim")
    commands = [
        ("migrate", "/file", "--to", target),
        ("invite", "--role", "admin", "friend", "-o", fed.dir / "friend.conf"),
        ("revoke", "victim"),
    ]
    for role in ("client", "site"):
        credentials = invite(fed, role, f"a-{role}")
        for command in commands:
            assert ctl_as(fed, credentials, *command).returncode == 1, (role, command)
    assert fed.json("where", "/file")["sites"] == [before]
    assert not (fed.dir / "friend.conf").exists()

    credentials = invite(fed, "admin", "boss")
    for command in commands:
        assert ctl_as(fed, credentials, *command).returncode == 0, command
    assert fed.json("where", "/file")["sites"] == [target]


def test_a_site_cannot_mount_and_a_client_cannot_be_a_site(fed):
    assert mount_is_refused(fed, invite(fed, "site", "oslo"))
    (fed.dir / "root").mkdir()
    joined = fed.run("atlas-site", "--join", invite(fed, "client", "laptop"), "--root", "root", check=False)
    assert joined.returncode == 1 and "role" in joined.stderr
    assert "laptop" not in site_states(fed)


@pytest.mark.parametrize("words", [("king", "x"), ("client", "../x"), ("client", "")])
def test_a_malformed_invitation_writes_nothing(fed, words):
    assert fed.ctl("invite", "--role", *words, "-o", "out.conf", check=False).returncode in (1, 2)
    assert not (fed.dir / "out.conf").exists()


def test_a_revoked_mount_is_shut_out_for_good(fed, mnt):
    credentials = invite(fed, "client", "laptop")
    laptop = fed.mount("laptop", "access=agent,timeout=2,site_timeout=2", source=credentials)
    write_durably(make_directory(laptop) / "before")
    fed.ctl("revoke", "laptop")

    assert errno_of(write_durably, laptop.path / "d/after") in (errno.EACCES, errno.EIO)
    (mnt.path / "d/secret").write_text("secret")
    assert errno_of((laptop.path / "d/secret").read_text) in (errno.EACCES, errno.EIO)
    assert read_all(mnt.path / "d") == {"before": b"data", "secret": b"secret"}
    laptop.unmount()

    fed.kill("mdm")
    fed.up()
    assert mount_is_refused(fed, credentials)
    assert ctl_as(fed, credentials, "status").returncode == 1


def test_a_name_that_is_invited_again_leaves_its_old_certificates_refused(fed):
    name, refused = "n" * 48, []
    fed.ctl("put", "-", "/file", input="reading")
    for turn in range(3):
        credentials = invite(fed, "client", name).rename(fed.dir / f"{turn}.conf")
        ctl_as(fed, credentials, "renew").check_returncode()
        assert ctl_as(fed, credentials, "get", "/file", "-").stdout == "reading"
        for old in refused:
            assert "revoked" in ctl_as(fed, old, "status").stderr
            assert "revoked" in ctl_as(fed, old, "renew").stderr
        fed.ctl("revoke", name)
        refused.append(credentials)
        if turn:
            fed.kill("mdm")
            fed.up()
    assert "already has the role" in fails(fed, "invite", "--role", "admin", name)


def test_agents_stop_serving_the_open_files_of_a_revoked_mount(fed, mnt):
    write_durably(mnt.path / "file")
    laptop = fed.mount("laptop", "access=agent,timeout=2", source=invite(fed, "client", "laptop"))
    fd = os.open(laptop.path / "file", os.O_RDWR | os.O_DIRECT)
    try:
        fed.ctl("revoke", "laptop")
        wait_until(lambda: errno_of(lambda: (os.pwrite(fd, b"data", 0), os.lseek(fd, 0, os.SEEK_HOLE))))
        errno_of(os.pwrite, fd, b"evil", 0)
        assert errno_of(os.fsync, fd)
    finally:
        errno_of(os.close, fd)
    [replica] = fed.json("where", "/file")["objects"]
    assert (fed.site_root(replica["site"]) / replica["path"]).read_bytes() == b"data"


def test_a_revoked_site_gets_no_new_data(fed):
    join(fed, "oslo")
    mount = fed.mount(options="access=agent,site_timeout=2")
    kept, spread = make_directory(mount, "kept"), make_directory(mount)
    fed.ctl("policy", "set", "/kept", "sites=oslo")
    fed.ctl("policy", "set", "/d", "sites=oslo,a")
    write_durably(kept / "file")
    fed.ctl("revoke", "oslo")

    assert site_states(fed).get("oslo") != "up"
    files = fill(spread, 30)
    fed.ctl("sync", "/d")
    assert fed.json("where", "/d")["sites"] == ["a"]
    assert read_all(spread) == files
    assert os.listdir(kept) == ["file"]
    assert fed.ctl("migrate", "/d", "--to", "oslo", check=False).returncode == 1


def test_a_revoked_site_rejoins_with_its_files(fed):
    leaked = join(fed, "oslo").rename(fed.dir / "leaked.conf")
    mount = fed.mount(options="access=agent")
    fed.ctl("policy", "set", "/", "sites=oslo")
    files = fill(directory := make_directory(mount), 5, 300_000)
    fed.ctl("sync")
    fed.ctl("revoke", "oslo")

    join(fed, "oslo")
    assert read_all(fed.mount("other", "access=agent").path / "d") == files
    wait_until(lambda: not errno_of(write_durably, mount.path / "new"), 30, "the mount to hear of it")
    assert "revoked" in ctl_as(fed, leaked, "renew").stderr
    fed.ctl("migrate", "/d", "--to", "a")
    fed.ctl("migrate", "/d", "--to", "oslo")
    assert read_all(directory) == files


@pytest.mark.parametrize("how", ["running", "down", pytest.param("by 0.1.0", marks=pytest.mark.sqlite)])
def test_up_gives_its_own_revoked_sites_new_credentials(fed, how):
    fed.ctl("policy", "set", "/", "sites=a")
    fed.ctl("put", "-", "/file", input="reading")
    leaked = shutil.copy(fed.path / "keys/site-a.conf", fed.dir)
    fed.ctl("revoke", "a")
    if how != "running":
        fed.down()
    if how == "by 0.1.0":
        with contextlib.closing(sqlite3.connect(fed.path / "catalog.db")) as catalog, catalog:
            catalog.execute("UPDATE member SET revoked = 1 WHERE name = 'a'")
    fed.up()
    assert site_states(fed)["a"] == "up"
    assert (fed.mount(options="access=agent").path / "file").read_text() == "reading"
    assert "revoked" in ctl_as(fed, leaked, "renew").stderr
    fed.ctl("renew")
    fed.kill("site-a")
    assert "revoked" not in fed.run("atlasctl", "up", fed.path).stderr
