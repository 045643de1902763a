"""Joining a federation by invitation, what each role may do, and being shut out."""

import errno
import os

import pytest

import rig
from rig import errno_of, wait_until
from steps import fill, invite, make_directory, read_all, write_durably


def ctl_as(fed, credentials, *args):
    return fed.run("atlasctl", "-f", credentials, *args, check=False)


def site_states(fed):
    return {site["name"]: site["state"] for site in fed.json("status")["sites"]}


def join(fed, name):
    credentials = invite(fed, "site", name)
    fed.site_root(name).mkdir()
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
    assert fed.ctl("invite", "--role", "client", "laptop", "-o", "again.conf", check=False).returncode == 1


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
