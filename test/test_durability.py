"""The manager or a client loses power alone, or the catalog's disk fails or fills up."""

import contextlib
import errno
import fcntl
import json
import os
import re
import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import rig
import stock_client
from rig import errno_of, opened, wait_until
from steps import (
    MIB,
    PATIENCE_S,
    UNHURRIED,
    committed_sizes,
    contents_for,
    crash,
    fails,
    fill,
    incidents,
    make_directory,
    query_catalog,
    read_all,
    set_lock,
    write_durably,
)
from tables import objects, on_disk


def sync_names(directory):
    with opened(directory, os.O_RDONLY) as fd:
        os.fsync(fd)


def lose_power(machines, *names):
    machines.cut_power(*names)
    machines.boot()


def call_manager(fed, method, request):
    keys = fed.path / "keys"
    stock_client.call(
        fed.json("status")["manager"], [(f"Manager.{method}", request)], trust=keys, identity=keys
    )


def holds(fed):
    return query_catalog(fed, "SELECT COUNT(*) FROM hold")[0][0]


def test_what_mounts_were_told_survives_the_managers_power(on_disks, access):
    machines = on_disks("mdm", sites=["a"])
    fed = machines.fed
    first, second = fed.mount("first", access), fed.mount("second", access)
    files = fill(make_directory(first), 5)
    (first.path / "d/old").mkdir()
    (first.path / "d/old").rename(first.path / "new")
    assert read_all(second.path / "d") == files
    (second.path / "d/f0000").rename(second.path / "d/moved")
    files["moved"] = files.pop("f0000")
    os.setxattr(second.path / "new", "user.note", b"kept")
    assert read_all(first.path / "d") == files

    lose_power(machines, "mdm")
    files["after"] = b"data"
    write_durably(first.path / "d/after")
    fed.ctl("sync")
    for mount in (first, second, fed.mount("third", access)):
        assert read_all(mount.path / "d") == files
        assert os.getxattr(mount.path / "new", "user.note") == b"kept"
    assert incidents(fed) == []
    fed.ctl("fsck")


def test_what_a_caller_with_no_session_was_told_survives_it(on_disks):
    machines = on_disks("mdm", sites=["a"])
    fed = machines.fed
    batch = {"ops": [{"make": {"dir": 1, "name": "bWFkZQ==", "mode": stat.S_IFDIR | 0o755}}]}
    call_manager(fed, "Commit", batch)
    lose_power(machines, "mdm")
    assert os.listdir(fed.mount().path) == ["made"]


def test_locks_stay_taken_and_given_up(on_disks, hold):
    machines = on_disks("mdm", sites=["a"])
    # Were the files open here, each program that is started would close them and wait for the manager.
    mine, theirs = (hold(machines.fed.mount(name).path / "f") for name in ("first", "second"))
    assert mine(set_lock, fcntl.F_WRLCK, 0, 2) is None
    lose_power(machines, "mdm")
    assert theirs(set_lock, fcntl.F_WRLCK, 1, 1) == "EAGAIN"
    assert mine(set_lock, fcntl.F_UNLCK, 1, 1) is None
    lose_power(machines, "mdm")
    assert theirs(set_lock, fcntl.F_WRLCK, 1, 1) is None


def test_a_hold_that_was_given_up_does_not_come_back(on_disks):
    machines = on_disks("mdm", sites=["a"])
    fed = machines.fed
    fed.ctl("put", "-", "/f", input="reading")
    mount = fed.mount()
    with opened(mount.path / "f", os.O_RDONLY):
        sync_names(mount.path)
        assert holds(fed) == 1
    wait_until(lambda: not holds(fed), PATIENCE_S, "the hold to be given up")
    lose_power(machines, "mdm")
    (mount.path / "f").unlink()
    wait_until(lambda: not on_disk(fed), PATIENCE_S, "the file's object to be removed")
    assert incidents(fed) == []


@pytest.mark.sqlite
def test_a_change_waits_for_the_sync_and_reading_does_not():
    with rig.Federation(["a"], faults=True) as fed, ThreadPoolExecutor() as pool:
        fed.up()
        writer, reader = fed.mount("writer"), fed.mount("reader")
        files = fill(make_directory(writer), 3)
        elsewhere = make_directory(writer, "elsewhere")
        fed.ctl("sync")
        assert read_all(reader.path / "d") == files
        (held := fed.faults / "catalog.syncing.hold").touch()
        try:
            change = pool.submit(lambda: (os.mkdir(elsewhere / "new"), sync_names(elsewhere)))
            wait_until(lambda: query_catalog(fed, "SELECT 1 FROM entry WHERE name = ?", b"new"), PATIENCE_S)
            with opened(reader.path / "d/f0000", os.O_RDONLY):
                assert read_all(reader.path / "d") == files
                wait_until(lambda: holds(fed) == 1, PATIENCE_S, "the hold to be taken")
            wait_until(lambda: not holds(fed), PATIENCE_S, "the hold to be given up")
            assert not change.done()
        finally:
            held.unlink()
        change.result()


def test_a_mount_is_told_that_a_restore_lost_its_changes(fed, mnt):
    top = make_directory(mnt)
    fed.ctl("backup", fed.dir / "backup")
    (top / "lost").mkdir()
    sync_names(top)
    fed.down()
    fed.ctl("restore", fed.dir / "backup")
    assert errno_of(sync_names, top) == errno.EIO
    assert sum("lacks changes" in text for text in incidents(fed)) == 1
    assert os.listdir(top) == []
    write_durably(top / "next")


def test_a_journal_that_a_power_cut_brings_back_undoes_nothing(on_disks):
    machines = on_disks("mnt", sites=["a"])
    fed = machines.fed
    mount = fed.mount(options=f"access=agent,{UNHURRIED}")
    top = make_directory(mount)
    write_durably(top / "f")
    (top / "f").chmod(0o666)
    (top / "gone").mkdir()
    machines["mnt"].sync()
    sync_names(top)
    (top / "f").chmod(0o600)
    (top / "gone").rmdir()
    sync_names(top)
    mount.unmount()
    lose_power(machines, "mnt")
    top = fed.mount().path / "d"
    assert (os.listdir(top), stat.S_IMODE((top / "f").stat().st_mode)) == (["f"], 0o600)
    assert incidents(fed) == []


@pytest.mark.parametrize("loss", ["emptied", "removed"])
def test_nothing_after_a_gap_in_the_journal_is_replayed(loss):
    options = f"access=agent,{UNHURRIED}"
    with rig.Federation(["a"], faults=True) as fed:
        mount = fed.up().mount(options=options)
        top, journal = make_directory(mount), mount.cache / "journal"
        write_durably(top / "kept")
        (top / "next").touch()
        sync_names(top)
        (held := fed.faults / "batch.sending.hold").touch()
        (top / "next").write_bytes(b"the next version")
        while len(os.listdir(journal)) < 2:
            (top / f"filler{len(os.listdir(top))}").write_bytes(bytes(MIB // 2))
        (top / "next").rename(top / "kept")
        crash(mount)
        held.unlink()
        first = min(journal.iterdir())
        os.truncate(first, 0)
        if loss == "removed":
            first.unlink()
        assert (fed.mount(options=options).path / "d/kept").read_bytes() == b"data"


def test_a_late_replay_does_not_cut_what_another_client_has_synced(fed):
    options = f"access=agent,{UNHURRIED}"
    mount = fed.mount(options=options)
    top = make_directory(mount)
    write_durably(top / "f")
    (top / "f").write_bytes(b"a")
    crash(mount)
    # This only spares the wait for its lease to lapse.
    session = re.search(r"^session=(\d+)", (mount.cache / "session").read_text(), re.MULTILINE)[1]
    call_manager(fed, "Detach", {"session": session})
    other = fed.mount("other", "access=agent")
    write_durably(other.path / "d/f", b"later and longer")
    for each in (fed.mount(options=options), other):
        assert (each.path / "d/f").read_bytes() == b"later and longer"


@pytest.mark.sqlite
def test_a_failed_sync_of_the_catalog_is_never_outlived(on_disks):
    machines = on_disks("mdm", sites=["a"])
    fed, disk = machines.fed, machines["mdm"]
    mount, manager = fed.mount(), fed.pid("mdm")
    top = make_directory(mount)
    value = contents_for("value", 60_000)
    fed.disturbed = True
    with ThreadPoolExecutor() as pool:
        with disk.dropping_writes():
            change = pool.submit(lambda: (os.setxattr(top, "user.large", value), sync_names(top)))
            wait_until(lambda: change.done() or not rig.is_running(manager), PATIENCE_S, "the sync to fail")
        fed.up()
        change.result()
    assert "the catalog could not be synced" in fed.logs()
    write_durably(top / "later")
    lose_power(machines, "mdm")
    top = fed.mount("other").path / "d"
    assert (os.getxattr(top, "user.large"), read_all(top)) == (value, {"later": b"data"})


def alter_catalog(fed, sql):
    with contextlib.closing(sqlite3.connect(fed.path / "catalog.db", timeout=PATIENCE_S)) as catalog:
        catalog.execute(sql)


@pytest.mark.sqlite
def test_a_move_whose_object_cannot_be_read_is_not_taken_as_done():
    with rig.Federation(["a", "b"], faults=True) as fed, ThreadPoolExecutor() as pool:
        fed.up().ctl("policy", "set", "/", "sites=a")
        fed.ctl("put", "-", "/f", input="reading")
        fed.ctl("sync")
        # The first copy fails, so that the object is read again to plan another.
        for name in ("trace", "move.recorded.error", "move.recorded.hold"):
            (fed.faults / name).touch()
        try:
            migration = pool.submit(fails, fed, "migrate", "/f", "--to", "b")
            wait_until(lambda: "move.recorded" in (fed.faults / "trace").read_text(), PATIENCE_S, "the copy")
            alter_catalog(fed, "ALTER TABLE extent RENAME COLUMN length TO unreadable")
        finally:
            (fed.faults / "move.recorded.hold").unlink()
        assert "catalog" in migration.result()
        alter_catalog(fed, "ALTER TABLE extent RENAME COLUMN unreadable TO length")
        fed.ctl("migrate", "/f", "--to", "b")
        assert [each["site"] for each in objects(fed, "/f")] == ["b"]


def catalog_finding(fed):
    findings = json.loads(fed.ctl("--json", "doctor", check=False).stdout)["findings"]
    return [each["result"] for each in findings if each["check"] == "catalog"]


@pytest.mark.sqlite
def test_status_and_doctor_warn_before_the_managers_disk_is_full(on_disks):
    machines = on_disks("mdm", sites=["a"])
    fed = machines.fed
    assert catalog_finding(fed) == ["ok"]
    with machines["mdm"].full(leave=6 * MIB):
        assert "the manager's disk has only" in fed.ctl("status").stdout
        assert catalog_finding(fed) == ["warning"]
        fed.ctl("put", "-", "/f", input="reading")
    assert not fed.json("status")["catalog"]["space_low"]


@pytest.mark.sqlite
def test_files_can_be_read_and_removed_while_the_managers_disk_is_full(on_disks, access):
    machines = on_disks("mdm", sites=["a"])
    fed, disk = machines.fed, machines["mdm"]
    mount = fed.mount(options=f"{access},{UNHURRIED}")
    table = b"lat,lon,depth\n1,2,3\n4,5,6\n"
    fed.ctl("policy", "set", make_directory(mount, "data"), "layout=records")
    (mount.path / "data/t.csv").write_bytes(table)
    files = fill(make_directory(mount), 200)
    fed.ctl("sync")
    pending = fill(make_directory(mount, "pending"), 20)

    with contextlib.ExitStack() as fillers:
        fillers.enter_context(disk.full())
        other = fed.mount("other", access)
        assert read_all(other.path / "pending") == pending
        assert (other.path / "data/t.csv+depth=3").read_bytes() == b"lat,lon,depth\n1,2,3\n"
        assert "disk is full" in fed.ctl("status").stdout
        assert catalog_finding(fed) == ["problem"]
        for change in (os.mkdir, write_durably, lambda path: os.rename(other.path / "d/f0000", path)):
            assert errno_of(change, other.path / "d/new") == errno.ENOSPC
        stored = len(on_disk(fed))
        for count, name in enumerate(list(files)[:150]):
            # Whatever filled the disk goes on taking all that comes free.
            if count % 10 == 0:
                fillers.enter_context(disk.full())
            assert (other.path / "d" / name).read_bytes() == files.pop(name)
            (other.path / "d" / name).unlink()
        wait_until(lambda: len(on_disk(fed)) <= stored - 150, PATIENCE_S, "the objects to be removed")
        fed.kill("mdm")
        fillers.enter_context(disk.full())
        fed.up()
        assert read_all(mount.path / "d") == files

    files["new"] = b"data"
    write_durably(other.path / "d/new")
    assert fed.json("status")["catalog"]["problem"] is None
    assert (read_all(mount.path / "d"), incidents(fed)) == (files, [])
    fed.ctl("fsck")


@pytest.mark.sqlite
def test_a_mount_with_a_lease_soon_learns_that_the_disk_is_full_and_loses_nothing(on_disks):
    machines = on_disks("mdm", sites=["a"])
    top = make_directory(machines.fed.mount())
    made = []

    def is_refused():
        code = errno_of(os.mkdir, top / f"{len(made)}")
        if not code:
            made.append(f"{len(made)}")
        return code

    with machines["mdm"].full():
        assert wait_until(is_refused, PATIENCE_S, "a refusal") == errno.ENOSPC
        sync_names(top)
        assert sorted(committed_sizes(machines.fed)) == sorted(made)
