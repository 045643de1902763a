"""When a mount's changes reach the catalog, what it does alone under a lease, and how late failures show."""

import contextlib
import errno
import os

import pytest

import rig
from packs import write_tree
from rig import errno_of, opened, wait_until
from steps import (
    KIB,
    MIB,
    UNHURRIED,
    agents,
    committed_sizes,
    contents_for,
    fill,
    frozen,
    incidents,
    make_directory,
    mount_tmpfs,
    read_all,
)

JOURNAL_BOUND = 64 * MIB
JOURNAL_SEGMENT = 8 * MIB


def sizes_of(files):
    return {name: len(data) for name, data in files.items()}


def stored_contents(fed):
    paths = [path for name in fed.sites for path in fed.site_root(name).rglob("*") if path.is_file()]
    contents = set()
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            contents.add(path.read_bytes())
    return contents


def journal_bytes(mount):
    total = 0
    for path in (mount.cache / "journal").iterdir():
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def test_a_full_batch_is_sent(fed, access):
    directory = make_directory(fed.mount(options=f"{access},{UNHURRIED},batch_size=20"))
    fill(directory, 10)
    assert committed_sizes(fed) == {}
    for n in range(20):
        (directory / f"more{n}").write_text("more")
    wait_until(lambda: len(committed_sizes(fed)) >= 19, what="the first batch")
    assert len(committed_sizes(fed)) <= 20


def test_an_old_batch_is_sent(fed, access):
    files = fill(make_directory(fed.mount(options=f"{access},batch_ms=200")), 5)
    wait_until(lambda: committed_sizes(fed) == sizes_of(files), 2, "the batch")


@pytest.mark.parametrize("cause", ["fsync", "fsync of the directory", "recall", "sync", "unmount"])
def test_waiting_changes_are_sent_on(fed, access, cause):
    other = fed.mount("other", access)
    mount = fed.mount(options=f"{access},{UNHURRIED}")
    directory = make_directory(mount)
    files = fill(directory, 10)
    assert committed_sizes(fed) == {}

    if cause == "recall":
        assert read_all(other.path / "d") == files
    elif cause == "sync":
        fed.ctl("sync")
    elif cause == "unmount":
        mount.unmount()
    else:
        with opened(directory / "f0000" if cause == "fsync" else directory, os.O_RDONLY) as fd:
            os.fsync(fd)

    assert committed_sizes(fed) == sizes_of(files)
    assert set(files.values()) <= stored_contents(fed)
    if cause == "unmount":
        assert journal_bytes(mount) == 0


def test_bytes_are_on_a_site_before_their_commit(fed):
    directory = make_directory(fed.mount(options="access=agent,batch_size=40"))
    with frozen(*agents(fed)):
        files = fill(directory, 50)
        assert not any(committed_sizes(fed).values())
        assert not set(files.values()) & stored_contents(fed)

    def is_all_committed():
        committed = [name for name, size in committed_sizes(fed).items() if size]
        assert {files[name] for name in committed} <= stored_contents(fed)
        return len(committed) == len(files)

    wait_until(is_all_committed)


def test_a_leased_directory_changes_without_the_manager(fed, access):
    directory = make_directory(fed.mount(options=f"{access},timeout=2"))
    with frozen(fed.pid("mdm")):
        files = fill(directory, 30)
        (directory / "sub").mkdir()
        (directory / "f0000").rename(directory / "sub/moved")
        (directory / "f0001").rename(directory / "f0002")
        (directory / "f0003").unlink()
        (directory / "f0004").chmod(0o600)
        (directory / "sub/link").symlink_to("moved")
        (directory / "gone").mkdir()
        (directory / "gone").rmdir()
        assert (directory / "sub/link").read_bytes() == files["f0000"]
        assert len(os.listdir(directory)) == 28

    seen = fed.mount("other", access).path / "d"
    assert read_all(seen / "sub") == dict.fromkeys(["moved", "link"], files.pop("f0000"))
    files["f0002"] = files.pop("f0001")
    del files["f0003"]
    assert {path.name: path.read_bytes() for path in seen.glob("f*")} == files
    assert (seen / "f0004").stat().st_mode & 0o777 == 0o600
    assert incidents(fed) == []


def test_a_cold_listing_brings_every_attribute(fed):
    writer = fed.mount("writer")
    files = fill(make_directory(writer), 1500, size=10)
    writer.unmount()
    directory = fed.mount(options="timeout=2").path / "d"
    names = os.listdir(directory)
    with frozen(fed.pid("mdm")):
        assert {name: (directory / name).stat().st_size for name in names} == sizes_of(files)
        assert not (directory / "absent").exists()


def test_neighbouring_small_files_are_read_ahead(fed):
    writer = fed.mount("writer")
    files = fill(make_directory(writer), 20)
    writer.unmount()
    directory = fed.mount(options="access=agent,site_timeout=1").path / "d"
    first = os.listdir(directory)[0]
    assert (directory / first).read_bytes() == files[first]
    with frozen(*agents(fed)):
        assert read_all(directory) == files


def test_a_small_file_that_no_site_takes_is_reported_and_arrives_later(fed):
    mount = fed.mount(options=f"access=agent,{UNHURRIED},site_timeout=1")
    other = fed.mount("other", "access=agent,site_timeout=1")
    directory = make_directory(mount)
    fed.ctl("policy", "set", "/d", "sites=a")

    def is_leased():
        probe = directory / f"probe{len(os.listdir(directory))}"
        probe.touch()
        return probe.name not in committed_sizes(fed)

    wait_until(is_leased, what="the lease that the new policy ended")
    (directory / "late").write_bytes(b"must not be lost")
    fed.kill("site-a")

    with opened(directory / "late", os.O_RDONLY) as fd:
        assert errno_of(os.fsync, fd) == errno.EIO
    wait_until(lambda: any("until a site takes" in text for text in incidents(fed)), what="the report")
    assert errno_of((other.path / "d/late").read_bytes) == errno.EIO
    assert fed.ctl("sync", check=False).returncode == 1

    fed.up()
    wait_until(lambda: not any((mount.cache / "unsent").iterdir()), 20, "the file to be sent")
    assert (other.path / "d/late").read_bytes() == b"must not be lost"
    assert (directory / "late").read_bytes() == b"must not be lost"
    assert fed.json("where", "/d/late")["sites"] == ["a"]


@pytest.mark.root
@pytest.mark.parametrize("finish", ["fsync", "close"])
def test_a_write_behind_that_fails_is_reported_at(finish):
    with rig.Federation(sites=["a"]) as fed:
        mount_tmpfs(fed.site_root("a"), 64 * MIB)
        mount = fed.up().mount(options="access=agent")
        fd = os.open(mount.path / "file", os.O_WRONLY | os.O_CREAT)
        try:
            os.write(fd, bytes(2 * MIB))
            os.fsync(fd)
            with opened(fed.site_root("a") / "ballast") as ballast:
                while not errno_of(os.write, ballast, bytes(MIB)):
                    pass
            assert os.write(fd, b"x" * 100_000) == 100_000
            if finish == "fsync":
                assert errno_of(os.fsync, fd) == errno.ENOSPC
        finally:
            closed = errno_of(os.close, fd)
        if finish == "close":
            assert closed == errno.ENOSPC
        assert (fed.mount("other").path / "file").read_bytes() == bytes(2 * MIB)


def test_a_full_journal_slows_writers_and_fails_nothing():
    files = {f"f{n}": contents_for(n, 400 * KIB) for n in range(250)}
    with rig.Federation(faults=True) as fed:
        mount = fed.up().mount(options="access=agent")
        directory = make_directory(mount)
        # Freezing the manager instead would leave only the length of a lease to fill the journal in.
        (hold := fed.faults / "batch.sending.hold").touch()

        def watch():
            try:
                wait_until(lambda: journal_bytes(mount) > JOURNAL_BOUND - 2 * MIB, 30, "the journal to fill")
            finally:
                hold.unlink()
            peak = 0

            def is_done():
                nonlocal peak
                peak = max(peak, journal_bytes(mount))
                return len(committed_sizes(fed)) == len(files)

            wait_until(is_done, 60, "every file to be committed")
            return peak

        _, peak = rig.in_processes(lambda: len(write_tree(directory, files)), watch)
        assert peak <= JOURNAL_BOUND + JOURNAL_SEGMENT + MIB
        assert read_all(fed.mount("other").path / "d") == files


@pytest.mark.root
def test_a_full_cache_directory_fails_nothing(fed, access):
    mount_tmpfs(fed.dir / "cache/mnt", 64 * KIB)
    files = fill(make_directory(fed.mount(options=f"{access},{UNHURRIED}")), 400, size=10_000)
    assert read_all(fed.mount("other").path / "d") == files
    assert incidents(fed) == []
