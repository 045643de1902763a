"""Home directories: a station works while it is cut off, and the office gets everything when it returns.

The POSIX tests also run in a home, with no manager: see `shared_mount` in conftest.py.
"""

import errno
import fcntl
import os
import random
import shutil
import threading
import time
from pathlib import Path

import pytest

import disks
import rig
import test_random_ops as random_ops
from rig import errno_of, opened
from stations import HOME, SITE, station_with, wrong_clock
from steps import (
    contents_for,
    crash,
    fails,
    fill,
    incidents,
    mount_tmpfs,
    query_catalog,
    read_all,
    snapshot,
    write_durably,
)
from tables import HEADER, View, bbox_term, csv, lines, readings, rot, rows_of

pytestmark = pytest.mark.root

EVERYWHERE = View(bbox_term(-180, -90, 180, 90))
MIB = 1 << 20


def append(path, data):
    with opened(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as fd:
        os.write(fd, data)
        os.fsync(fd)


def rescued(station):
    """What lies in /lost+found, by its path below the home."""
    tops = (station.seen.parents[1] / "lost+found").glob(f"{SITE}-*{HOME}")
    return {
        str(path.relative_to(top)): path.read_bytes()
        for top in tops
        for path in top.rglob("*")
        if path.is_file()
    }


def test_a_logger_carries_on_through_an_outage_and_a_restart():
    rows = readings(90)
    with station_with("replicas=2", "layout=records", dial_out=True) as station:
        home, seen = station.home, station.seen
        (home / "log.csv").write_bytes(csv(rows[:30]))
        (seen.parent / "notice").write_bytes(b"for all")
        station.settle()
        assert (home.parent / "notice").read_bytes() == b"for all"

        with station.cut_off():
            assert errno_of(os.listdir, home.parent) == errno.EHOSTUNREACH
            for call in (os.stat, Path.read_bytes, os.mkdir):
                for name in ("notice", "absent"):
                    assert errno_of(call, home.parent / name) == errno.EHOSTUNREACH
            append(home / "log.csv", lines(rows[30:60]))
            assert os.statvfs(home).f_blocks == os.statvfs(station.fed.site_root(SITE)).f_blocks

            station.mount.unmount()
            station.agent.kill()
            station.start_agent()
            station.start_mount()
            with open(home / "log.csv", "ab", buffering=0) as log:
                log.write(lines(rows[60:]))
                rig.wait_until(lambda: not errno_of(os.stat, home / EVERYWHERE.name), 30, "the agent")
                assert rows_of((home / EVERYWHERE.name).read_bytes()) == EVERYWHERE.scan(rows)
            status = station.status()
            assert (status["connected"], status["homes"], status["problems"]) == (False, [HOME], [])
            assert status["unsent"] and status["oldest_unsent"]
            assert (
                f"unsent changes: {status['unsent']}, the oldest from" in station.local_ctl("status").stdout
            )

            station.await_site("silent")
            assert (seen / "log.csv").read_bytes() == csv(rows[:30])
            assert errno_of(append, seen / "log.csv", b"x") == errno.EROFS
            [mount] = [each for each in station.json("status")["mounted"] if each["station_of"]]
            assert (mount["client"], mount["silent"], mount["homes"]) == ("logger", True, [HOME])
            assert f"station of site {SITE} has been silent since" in station.ctl("status").stdout

        station.settle()
        assert (seen / "log.csv").read_bytes() == csv(rows)
        assert rows_of((seen / EVERYWHERE.name).read_bytes()) == EVERYWHERE.scan(rows)
        assert sorted(station.json("where", f"{HOME}/log.csv")["sites"]) == ["hq", SITE]
        station.ctl("scrub")
        station.ctl("fsck")
        assert station.json("status")["incidents"] == []


@pytest.fixture
def local():
    """A station on the manager's own machine, in a federation that has fault points."""
    with rig.Federation(sites=("hq", SITE), faults=True) as fed:
        yield Local(fed.up())


class Local:
    def __init__(self, fed, *policy, options=""):
        self.fed = fed
        self.seen = fed.mount("office").path / HOME[1:]
        self.seen.mkdir(parents=True, exist_ok=True)
        fed.ctl("policy", "set", HOME, f"home={SITE}", *policy)
        self.home = self.start(options).path / HOME[1:]

    def start(self, options="", name="station", **popen):
        self.mount = self.fed.mount(name, f"home={SITE},{options}", **popen)
        return self.mount

    def await_status(self, holds):
        def check():
            time.sleep(0.05)
            return holds(*self.fed.json("status")["stations"])

        rig.wait_until(check, 60, "the station's status")

    def await_problem(self, words):
        self.await_status(lambda status: words in "\n".join(status["problems"]))

    def assert_same(self):
        self.fed.ctl("sync")
        assert snapshot(self.seen) == snapshot(self.home)
        self.fed.ctl("fsck")

    def objects(self):
        return sorted(self.fed.site_root(SITE).glob("atlasfs-objects/[0-9a-f]*[0-9a-f]/*-*"))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_random_work_over_a_link_that_keeps_failing_arrives_whole(tmp_path, seed):
    with rig.Federation(sites=("hq", SITE), faults=True) as fed:
        way = "nopassthrough" if seed % 2 else ""
        local = Local(
            fed.up(),
            "replicas=2",
            "quota=1T",
            "trash=1h" if seed == 3 else "trash=off",
            options=f"batch_size=7,{way}",
        )
        rng = random.Random(seed)

        def disturb():
            (
                fed.faults
                / f"{rng.choice(['outbox.sending', 'outbox.answered', 'home.applied', 'home.done'])}.error"
            ).touch()
            if rng.random() < 0.4:
                fed.kill("mdm")
            else:
                fed.up()

        random_ops.run_operations([local.home], tmp_path, seed, 1, disturb)
        fed.up()
        local.await_status(lambda status: not status["unsent"])
        expected = random_ops.snapshot(tmp_path)
        assert random_ops.snapshot(local.home) == expected
        crash(local.mount)
        local.start(way)
        fed.ctl("sync")
        assert random_ops.snapshot(local.home) == expected
        assert random_ops.snapshot(local.seen) == expected
        fed.ctl("scrub")
        fed.ctl("fsck")
        # Space that was allocated and never written is reported after any restart.
        assert [text for text in incidents(fed) if "read as zeros" not in text] == []
        assert "sent again" not in fed.logs().replace("kept and sent again", "")


def test_what_others_see_is_always_a_state_that_the_station_had(local):
    """A token moves between two directories, and is never seen in both or in neither."""
    for name in "ab":
        (local.home / name).mkdir()
    (local.home / "a/token").touch()
    local.fed.ctl("sync")
    done = threading.Event()

    def move():
        while not done.is_set():
            os.rename(local.home / "a/token", local.home / "b/token")
            os.rename(local.home / "b/token", local.home / "a/token")

    mover = threading.Thread(target=move)
    mover.start()
    places = []

    def has_moved_often():
        [(place,)] = query_catalog(local.fed, "SELECT dir FROM entry WHERE name = ?", b"token")
        if places[-1:] != [place]:
            places.append(place)
        return len(places) > 10

    try:
        rig.wait_until(has_moved_often, 60, "the token to be seen moving")
    finally:
        done.set()
        mover.join()


@pytest.mark.parametrize("access", ["", "nopassthrough"])
def test_a_power_cut_with_no_manager_keeps_what_was_synced(on_disks, access):
    machines = on_disks(f"site-{SITE}", "station", sites=("hq", SITE))
    fed = machines.fed
    local = Local(fed, "replicas=2", options=access)
    home, synced = local.home, {"old": b"settled"}
    (home / "old").write_bytes(synced["old"])
    fed.ctl("sync")
    local.mount.unmount()
    fed.kill("mdm")
    for boot in range(3):
        local.start(access)
        assert {name: (home / name).read_bytes() for name in synced} == synced
        for name in ("old", f"log{boot}"):
            for n in range(5):
                append(home / name, line := f"{boot} {n}\n".encode())
                synced[name] = synced.get(name, b"") + line
        write_durably(home / "draft", contents_for(boot))
        os.rename(home / "draft", home / "kept")
        synced["kept"] = contents_for(boot)
        with opened(home, os.O_RDONLY) as directory:
            os.fsync(directory)
        (home / f"unsynced{boot}").write_bytes(b"may be lost")
        machines.cut_power(f"site-{SITE}", "station")
        for disk in machines.disks.values():
            disk.boot()
    fed.up()
    local.start(access)
    assert {name: (home / name).read_bytes() for name in synced} == synced
    local.assert_same()
    fed.ctl("scrub")


def test_a_file_that_grew_after_its_mount_was_killed_is_the_same_everywhere():
    with rig.Federation(sites=("hq", SITE)) as fed:
        local = Local(fed.up())
        write_durably(local.home / "log", b"before")
        [stored] = local.objects()
        crash(local.mount)
        local.start()
        # This is what a program does whose writes still pass through the kernel.
        append(stored, b" and after")
        local.assert_same()
        fed.kill("mdm")
        append(stored, b" again")
        local.mount.unmount()
        local.start()
        assert read_all(local.home) == {"log": b"before and after again"}


def test_a_journal_that_cannot_be_written_or_synced_loses_nothing(local):
    for step in ("journal.append", "station.syncing"):
        (local.fed.faults / f"{step}.error").touch()
        write_durably(local.home / step, b"kept")
        assert not (local.fed.faults / f"{step}.error").exists()
    (local.home / "later").write_bytes(b"kept")
    crash(local.mount)
    (local.fed.faults / "station.replayed.crash").touch()
    with pytest.raises(AssertionError, match="exited with 1"):
        local.start()
    local.start()
    assert read_all(local.home) == dict.fromkeys(["journal.append", "station.syncing", "later"], b"kept")
    local.assert_same()


def test_new_files_are_the_same_from_memory_from_the_journal_and_at_the_office(local):
    def facts(top):
        found = {path.relative_to(top): path.stat() for path in (top, *top.rglob("*"))}
        return {
            path: (s.st_ino, s.st_mode, s.st_nlink, s.st_size, s.st_mtime_ns) for path, s in found.items()
        }

    home, answered = local.home, {}
    local.fed.kill("mdm")
    for n in range(20):
        (directory := home / f"day{n}").mkdir(0o2750)
        for name in ("empty", "plain", "dated", "again"):
            with opened(directory / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
                os.write(fd, b"" if name == "empty" else contents_for(n))
                os.fchmod(fd, 0o600 + n)
        os.utime(directory / "dated", ns=(n, n))
        assert errno_of(os.mkdir, directory / "plain") == errno.EEXIST
        os.unlink(directory / "again")
        (directory / "again").write_bytes(b"second")
        for path in (directory, *(directory / name for name in ("empty", "plain", "dated", "again"))):
            answered[path.relative_to(home)] = (info := path.stat()).st_ino, info.st_mode, info.st_size
    written = facts(home)
    assert {path: (written[path][0], written[path][1], written[path][3]) for path in answered} == answered
    (home / "day0/last").write_bytes(b"only in the journal")
    crash(local.mount)
    local.start()
    assert (home / "day0/last").read_bytes() == b"only in the journal"
    replayed = facts(home)
    assert {path: each[:4] for path, each in written.items()}.items() < {
        path: each[:4] for path, each in replayed.items()
    }.items()
    assert [replayed[Path(f"day{n}/dated")][4] for n in range(20)] == list(range(20))
    local.fed.up()
    local.assert_same()
    assert facts(local.seen) == facts(home)


def test_others_cannot_change_a_home_and_names_do_not_cross_its_edge(local):
    fed, home, seen = local.fed, local.home, local.seen
    (home / "f").write_bytes(b"data")
    (seen.parent / "outside").write_bytes(b"other")
    (seen.parent / "second").mkdir()
    fed.ctl("policy", "set", "/field/second", f"home={SITE}")
    fed.ctl("sync")
    for call, *args in [
        (os.mkdir, seen / "d"),
        (os.unlink, seen / "f"),
        (os.chmod, seen / "f", 0o600),
        (os.truncate, seen / "f", 0),
        (os.rename, seen / "f", seen / "g"),
        (os.setxattr, seen / "f", "user.a", b"1"),
    ]:
        assert errno_of(call, *args) == errno.EROFS, call
    for top in home, seen:
        assert errno_of(os.rename, top / "f", top.parent / "f") == errno.EXDEV
        assert errno_of(os.link, top.parent / "outside", top / "link") == errno.EXDEV
        assert errno_of(os.rename, top.parent, top.parent.with_name("moved")) == errno.EBUSY
        assert errno_of(os.rmdir, top.parent / "second") == errno.EBUSY
    assert errno_of(os.rename, home / "f", home.parent / "second/f") == errno.EXDEV
    rig.run("mv", home.parent / "outside", home / "moved in")
    local.assert_same()

    assert "nested" in fails(fed, "policy", "set", "/field", "home=hq")
    (home / "inner").mkdir()
    assert errno_of(os.setxattr, home / "inner", "user.atlas.home", b"hq") == errno.EINVAL
    assert "root cannot" in fails(fed, "policy", "set", "/", "home=hq")
    assert "no site named" in fails(fed, "policy", "set", HOME, "home=nowhere")
    assert "is a home of that site" in fails(fed, "site", "drain", SITE)
    assert "it is in a home" in fails(fed, "migrate", f"{HOME}/f", "--to", "hq")
    assert fed.ctl("policy", "set", HOME, "replicas=2", "--force", check=False).returncode == 2


def test_a_second_mount_for_the_same_site_is_refused(local):
    def refusal(name, options):
        (local.fed.dir / name).mkdir(exist_ok=True)
        words = [
            local.fed.path,
            local.fed.dir / name,
            "-o",
            f"cache={local.fed.dir / 'cache' / name},{options}",
        ]
        result = local.fed.run("atlasfs", *words, check=False)
        assert result.returncode
        return result.stderr

    (local.home / "f").write_bytes(b"data")
    assert "another mount on this machine" in refusal("second", f"home={SITE}")
    local.mount.unmount()
    assert f"already has a station, the mount of {local.mount.path}" in refusal("second", f"home={SITE}")
    assert "needs the site's directory" in refusal("second", "home=hq,site.hq=/nonexistent")
    assert "access=agent" in refusal("second", "home=hq,access=agent")
    assert "no site named" in refusal("second", "home=nowhere")
    assert f"use home={SITE}" in refusal("station", "home=hq")
    local.start()
    assert read_all(local.home) == {"f": b"data"}


def test_a_tree_that_has_files_becomes_a_home_and_is_given_back(hold):
    with rig.Federation(sites=("hq", SITE)) as fed:
        seen = fed.up().mount("office").path / HOME[1:]
        station = fed.mount("station", f"home={SITE}")
        home = station.path / HOME[1:]
        for site in fed.sites:
            (seen / site).mkdir(parents=True)
            fed.ctl("policy", "set", f"{HOME}/{site}", f"sites={site}")
            fill(seen / site, 20)
        os.link(seen / "hq/f0001", seen / "hard")
        os.symlink("hq/f0002", seen / "soft")
        os.setxattr(seen / "hq/f0003", "user.origin", b"office")
        os.link(seen / "hard", seen.parent / "outside")
        assert "also has a name outside it" in fails(fed, "policy", "set", HOME, f"home={SITE}")
        os.unlink(seen.parent / "outside")
        writer = hold(seen / "hq/f0004")
        assert "is open for writing" in fails(fed, "policy", "set", HOME, f"home={SITE}")
        writer.kill()
        before = snapshot(seen)

        with opened(home / "hq/f0005", os.O_RDONLY) as reader:
            fed.ctl("policy", "set", HOME, f"home={SITE}")
            append(home / "hq/f0005", b"more")
            assert os.pread(reader, 10, 0) == before[Path("hq/f0005")][-1][:10]
        (home / "hq/f0006").write_bytes(b"replaced")
        fed.ctl("sync")
        fed.down()
        after = snapshot(home)
        assert after.keys() == before.keys()
        assert {str(path) for path in after if after[path] != before[path]} == {"hq/f0005", "hq/f0006"}
        assert os.getxattr(home / "hq/f0003", "user.origin") == b"office"
        assert os.getxattr(home / "hq", "user.atlas.sites") == b"hq"

        fed.up()
        writer = hold(home / "open")
        writer(os.write, b"last")
        rig.wait_until(lambda: fed.json("status")["stations"][0]["connected"], 30, "the station")
        assert "has a file open for writing" in fails(fed, "policy", "unset", HOME, "home")
        writer.kill()
        expected = snapshot(home)
        fed.ctl("policy", "unset", HOME, "home")
        assert snapshot(seen) == expected
        append(seen / "open", b" and first")
        assert (home / "open").read_bytes() == b"last and first"
        (home / "ordinary").write_bytes(b"data")
        assert (seen / "ordinary").read_bytes() == b"data"
        fed.ctl("sync")
        fed.ctl("fsck")
        assert incidents(fed) == []


@pytest.mark.parametrize("heir", [None, SITE])
def test_a_home_taken_by_force_leaves_unsent_work_in_lost_and_found(hold, heir):
    with station_with("replicas=2") as station:
        home, seen = station.home, station.seen
        for name in ("log", "untouched"):
            (home / name).write_bytes(b"sent")
        station.settle()
        with station.cut_off():
            append(home / "log", b" and unsent")
            (home / "new").mkdir()
            (home / "new/file").write_bytes(bytes(MIB) + b"sparse")
            writer = hold(home / "open")
            writer(os.write, b"before")
            change = ["policy", "set", HOME, f"home={heir}"] if heir else ["policy", "unset", HOME, "home"]
            if not heir:
                assert "--force if it is gone" in station.ctl(*change, check=False).stderr
            station.ctl(*change, "--force")
            if not heir:
                (seen / "office").write_bytes(b"written meanwhile")
        station.await_problem("once it is closed")
        writer(os.write, b" and after")
        writer.kill()
        station.await_status(
            lambda status: not status["problems"] and len(status["homes"]) == bool(heir), "the rescue"
        )
        station.settle()
        assert rescued(station) == {
            "log": b"sent and unsent",
            "new/file": bytes(MIB) + b"sparse",
            "open": b"before and after",
        }
        kept = {"log": b"sent", "untouched": b"sent"} | ({} if heir else {"office": b"written meanwhile"})
        assert read_all(seen) == read_all(home) == kept
        append(home / "log", b" again")
        station.settle()
        assert (seen / "log").read_bytes() == b"sent again"
        assert any("3 files that the station" in each["text"] for each in station.json("status")["incidents"])
        station.ctl("scrub")
        station.ctl("fsck")


def test_a_station_whose_cache_is_lost_is_replaced_by_force(local):
    (local.home / "log").write_bytes(b"sent")
    local.fed.ctl("sync")
    local.fed.kill("mdm")
    append(local.home / "log", b" and appended")
    (local.home / "new").write_bytes(b"unsent")
    local.mount.unmount()
    local.fed.up()
    local.fed.ctl("policy", "set", HOME, f"home={SITE}", "--force")
    heir = local.start(name="heir")
    assert read_all(heir.path / HOME[1:]) == {"log": b"sent and appended"}
    heir.unmount()

    local.start()
    local.await_status(
        lambda status: len(status["problems"]) == 1 and "already has a station" in status["problems"][0]
    )
    assert rescued(local) == {"log": b"sent and appended", "new": b"unsent"}
    assert errno_of(os.mkdir, local.home / "d") == errno.EROFS


def test_a_cache_that_was_put_back_from_a_copy_overwrites_nothing(local):
    local.mount.unmount()
    shutil.copytree(
        local.mount.cache, copy := local.fed.dir / "copy", ignore=shutil.ignore_patterns("*.reserve")
    )
    local.start()
    (local.home / "later").write_bytes(b"sent since")
    local.fed.ctl("sync")
    local.mount.unmount()
    shutil.rmtree(local.mount.cache)
    copy.rename(local.mount.cache)
    local.start()
    local.await_problem("already has a station")
    local.fed.ctl("policy", "set", HOME, f"home={SITE}", "--force")
    local.await_status(lambda status: status["homes"])
    (local.home / "again").write_bytes(b"works")
    assert read_all(local.home) == {"later": b"sent since", "again": b"works"}
    local.assert_same()


@pytest.mark.parametrize("age", ["since the station", "before the station", "before the home"])
def test_a_manager_restored_from_an_older_backup_gets_everything_again(age):
    with rig.Federation(sites=("hq", SITE)) as fed:
        backup = fed.dir / "saved"
        (fed.up().mount("office").path / HOME[1:]).mkdir(parents=True)
        if age == "before the station":
            fed.ctl("policy", "set", HOME, f"home={SITE}")
        fed.ctl("backup", backup)
        fed.mounts[0].unmount()
        local = Local(fed, "replicas=2", options="batch_size=10")
        home = local.home
        (home / "a/b").mkdir(parents=True)
        (home / "gone").mkdir()
        for directory in ("a", "a/b", "gone"):
            fill(home / directory, 12)
        fed.ctl("sync")
        if age == "since the station":
            backup.unlink()
            fed.ctl("backup", backup)
        os.rename(home / "a/b", home / "b")
        os.rename(home / "a", home / "b/a")
        shutil.rmtree(home / "gone")
        append(home / "b/f0001", b"more")
        (home / "b/f0002").write_bytes(contents_for("same size"))
        fill(home, 5)
        fed.ctl("sync")
        fed.down()
        (home / "unsent").write_bytes(b"while it was down")
        files = {str(path.relative_to(home)): path.read_bytes() for path in home.rglob("*") if path.is_file()}
        expected = snapshot(home)

        fed.ctl("restore", backup)
        if age == "before the home":
            local.await_status(lambda status: not status["homes"] and not status["problems"])
            assert rescued(local) == files
            return
        fed.ctl("policy", "set", HOME, "replicas=2")
        local.await_status(lambda status: status["connected"] and not status["unsent"])
        local.assert_same()
        assert snapshot(local.seen) == expected
        fed.ctl("scrub")


def test_a_station_that_was_revoked_keeps_its_work_until_it_has_new_credentials():
    with station_with() as station:
        with station.cut_off():
            station.ctl("revoke", "logger")
            write_durably(station.home / "before")
        station.await_problem("revoked")
        write_durably(station.home / "after")
        assert errno_of(os.listdir, station.home.parent) == errno.EACCES
        assert read_all(station.seen) == {}
        station.mount.unmount()
        station.credentials.unlink()
        station.ctl("invite", "--role", "client", "logger", "-o", station.credentials)
        station.start_mount()
        station.settle()
        assert read_all(station.seen) == {"before": b"data", "after": b"data"}


def test_quotas_and_the_trash_hold_with_no_manager(local):
    fed, home = local.fed, local.home
    (local.seen.parent / "neighbour").write_bytes(bytes(MIB))
    fed.ctl("policy", "set", "/field", "quota=3Mi")
    (home / "few").mkdir()
    os.setxattr(home / "few", "user.atlas.quota_files", b"2")
    os.setxattr(home / "few", "user.atlas.trash", b"1d")
    fed.ctl("sync")
    fed.kill("mdm")
    fill(home / "few", 2)
    assert errno_of(os.mkdir, home / "few/third") == errno.EDQUOT
    (home / "large").write_bytes(bytes(MIB))
    assert errno_of((home / "larger").write_bytes, bytes(2 * MIB)) == errno.EDQUOT
    assert errno_of(os.setxattr, home / "few", "user.atlas.quota_files", b"9") == errno.EHOSTUNREACH
    os.unlink(home / "larger")
    os.unlink(home / "few/f0000")
    (home / "few/third").mkdir()
    fed.up()
    local.assert_same()
    used = {each["path"]: (each["bytes"], each["files"]) for each in fed.json("quota", "/")["quotas"]}
    assert used == {"/field": (2 * MIB + 2000, 6), f"{HOME}/few": (2000, 2)}
    assert "/lost+found" in fed.ctl("trash", "restore", f"{HOME}/few/f0000").stderr
    [back] = (local.seen.parents[1] / "lost+found").iterdir()
    assert back.read_bytes() == contents_for("few/0")


@pytest.mark.parametrize("full", ["site", "cache"])
def test_a_full_disk_refuses_new_work_and_loses_none(full):
    with rig.Federation(sites=("hq", SITE)) as fed:
        small = fed.site_root(SITE) if full == "site" else fed.dir / "cache/station"
        mount_tmpfs(small, "32m")
        local = Local(fed.up(), options="nopassthrough")
        home = local.home
        fed.kill("mdm")
        files = fill(home, 20, 100_000)
        with opened(small, os.O_RDONLY) as top, disks.space_taken(top):
            for n in range(100_000):
                if refusal := errno_of((home / f"more{n}").write_bytes, bytes(5000)):
                    break
                files[f"more{n}"] = bytes(5000)
            assert refusal == errno.ENOSPC
            errno_of(os.unlink, home / f"more{n}")
            local.await_problem("no free space" if full == "site" else "is full")
            assert read_all(home) == files
            for name in list(files)[:15]:
                os.unlink(home / name)
                del files[name]
            if full == "site":
                (home / "fits").write_bytes(files.setdefault("fits", bytes(200_000)))
            crash(local.mount)
            local.start()
            assert read_all(home) == files
        write_durably(home / "after", files.setdefault("after", b"data"))
        fed.up()
        rig.wait_until(lambda: not fed.ctl("sync", check=False).returncode, 60, "the site to have room")
        assert read_all(local.seen) == files


def test_removed_files_give_their_space_back_but_stay_for_readers_elsewhere(local):
    files = fill(local.home, 3)
    local.fed.ctl("sync")
    reader = local.fed.mount("agent", "access=agent").path / HOME[1:]
    with opened(reader / "f0000", os.O_RDONLY) as fd:
        for name in ("f0000", "f0001"):
            os.unlink(local.home / name)
        local.fed.ctl("sync")
        rig.wait_until(lambda: len(local.objects()) == 2, what="the object that nobody reads to go")
        assert os.read(fd, MIB) == files["f0000"]
    rig.wait_until(lambda: len(local.objects()) == 1, what="the other to go")
    local.fed.kill("mdm")
    os.unlink(local.home / "f0002")
    rig.wait_until(lambda: not local.objects(), what="the station to remove the last by itself")
    local.fed.up()
    local.assert_same()


def test_a_replica_that_rots_at_the_station_is_repaired_there(local):
    local.fed.ctl("policy", "set", HOME, "replicas=2")
    files = fill(local.home, 1)
    local.fed.ctl("sync")
    rot(*local.objects())
    local.fed.ctl("scrub", check=False)
    local.fed.ctl("sync")
    rig.wait_until(lambda: read_all(local.home) == files and len(local.objects()) == 1, 30, "the repair")
    local.fed.kill("mdm")
    append(local.home / "f0000", b"more")
    local.fed.up()
    local.assert_same()
    local.fed.ctl("scrub")


def test_locks_outside_a_home_are_still_shared_with_other_mounts(local, hold):
    (local.seen.parent / "shared").write_bytes(b"data")
    here, there = hold(local.home.parent / "shared"), hold(local.seen.parent / "shared")
    assert here(fcntl.flock, fcntl.LOCK_EX) is None
    assert there(fcntl.flock, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"
    here.kill()
    assert there(fcntl.flock, fcntl.LOCK_EX) is None


@pytest.mark.skipif(rig.SANITIZED, reason="faketime cannot be loaded before a sanitizer")
def test_a_clock_that_is_hours_wrong_changes_only_the_times(local):
    local.fed.ctl("policy", "set", HOME, "replicas=2", "layout=records", "trash=1h")
    rows, written = readings(30), HEADER
    (local.home / "log.csv").write_bytes(written)
    for hours, some in ((9, rows[:10]), (-30, rows[10:20]), (0, rows[20:])):
        local.mount.unmount()
        local.start(env=wrong_clock(hours))
        append(local.home / "log.csv", lines(some))
        (local.home / f".removed{hours}").touch()
        os.unlink(local.home / f".removed{hours}")
        local.assert_same()
    assert rows_of((local.seen / EVERYWHERE.name).read_bytes()) == EVERYWHERE.scan(rows)
    assert len(local.fed.json("trash", "list")["files"]) == 3
    local.fed.ctl("scrub")
