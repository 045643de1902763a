"""Sites on kernel NFS mounts. `make test-nfs` runs these in a guest that has the server."""

import contextlib
import errno
import os
import random
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from subprocess import PIPE

import pytest

import rig
import test_random_ops as random_ops
from rig import KEEP_SIZE, PUNCH_HOLE, as_user, errno_of, opened, run, wait_until

pytestmark = pytest.mark.skipif(not rig.NFS_EXPORTS, reason="needs the NFS server of `make test-nfs`")

MIB = 1 << 20
EXPORT_BYTES = 256 * MIB
NOBODY = 65534
USER = 1234
RANDOM_STEPS = 400


def noise(size, seed=0):
    return random.Random(size + seed).randbytes(size)


def write_synced(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def objects_of(fed, path):
    return fed.json("where", path)["objects"]


def state_of(fed, name):
    return next(site["state"] for site in fed.json("status")["sites"] if site["name"] == name)


def direct_files(mount, directory):
    """The files below `directory` that the mount's own process has open."""
    paths = []
    for link in Path(f"/proc/{mount.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            paths.append(link.readlink())
    return [path for path in paths if path.is_relative_to(directory)]


@pytest.fixture
def server_stopped():
    """A context manager, for one use, in which the server has dropped its connections and its clients' state.

    Its shell starts before the test opens a file. A later child would inherit the file and flush it on exec,
    which waits for the very server that the child is to start.
    """
    script = "read _ && rpc.nfsd 0 && echo stopped && read _; rpc.nfsd"
    with subprocess.Popen(["sh", "-c", script], stdin=PIPE, stdout=PIPE, bufsize=0) as shell:

        @contextlib.contextmanager
        def stopped():
            try:
                shell.stdin.write(b"\n")
                assert shell.stdout.readline() == b"stopped\n"
                yield
            finally:
                shell.stdin.close()
            assert shell.wait() == 0

        yield stopped


@pytest.fixture
def export():
    """Exports a new filesystem of EXPORT_BYTES that anybody may write in, and returns its directory."""
    with contextlib.ExitStack() as stack:

        def make(squash="no_root_squash"):
            directory = Path(tempfile.mkdtemp(prefix="e", dir=rig.NFS_EXPORTS))
            run("mount", "-t", "tmpfs", "-o", f"size={EXPORT_BYTES}", "export", directory)
            stack.callback(run, "umount", "--lazy", directory)
            options = f"rw,no_subtree_check,fsid={directory.parent.stat().st_nlink},{squash}"
            run("exportfs", "-i", "-o", options, f"127.0.0.1:{directory}")
            stack.callback(run, "exportfs", "-u", f"127.0.0.1:{directory}")
            return directory

        yield make


@pytest.fixture
def pair(export):
    """A federation of the sites a and b that is not up yet. It is closed before any export is withdrawn."""
    with rig.Federation(sites=("a", "b")) as fed:
        yield fed


@pytest.fixture
def single(export):
    """The same with the site a alone."""
    with rig.Federation(sites=("a",)) as fed:
        yield fed


def test_sites_of_the_other_tests_are_on_nfs(single):
    assert run("stat", "--file-system", "--format=%T", single.site_root("a")).stdout == "nfs\n"


def test_random_operations_behave_like_a_local_directory(data_path, tmp_path, monkeypatch):
    def fallocate(fd, rng):
        mode = rng.choice((0, PUNCH_HOLE | KEEP_SIZE))  # NFS has no others.
        rig.fallocate(fd, mode, rng.randrange(random_ops.MAX_OFFSET), random_ops.some_length(rng))
        os.utime(fd)

    operations = [fallocate if op is random_ops.fallocate else op for op in random_ops.DESCRIPTOR_OPERATIONS]
    monkeypatch.setattr(random_ops, "DESCRIPTOR_OPERATIONS", operations)
    monkeypatch.setattr(random_ops, "STEPS", RANDOM_STEPS)
    random_ops.check_against_local_directory(data_path, 1, tmp_path, seed=1)


def test_squashed_root_keeps_files_of_any_owner_and_moves_them(pair, export, data_path):
    exports = {name: export("root_squash") for name in pair.sites}
    for name, directory in exports.items():
        rig.mount_nfs(directory, pair.site_root(name))
    mount = pair.up().mount(options=rig.DATA_PATHS[data_path])
    assert [state_of(pair, name) for name in pair.sites] == ["up", "up"]

    home, data = mount.path / "home", noise(2 * MIB)
    home.mkdir()
    os.chown(home, USER, USER)
    pair.ctl("policy", "set", "/home", "sites=a")
    as_user(USER, write_synced, home / "file", data)
    (home / "file").chmod(0o400)
    with opened(home / "file", os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b"from root")
        assert bool(direct_files(mount, pair.site_root("a"))) == (data_path != "agent")
    data += b"from root"

    def check_on(site):
        [entry] = objects_of(pair, "/home/file")
        assert entry["site"] == site
        stored = exports[site] / entry["path"]
        assert (stored.stat().st_uid, stored.read_bytes()) == (NOBODY, data)
        assert (home / "file").stat().st_uid == USER
        assert as_user(USER, (home / "file").read_bytes) == data
        assert as_user(NOBODY, errno_of, (home / "file").read_bytes) == errno.EACCES
        return stored

    old = check_on("a")
    pair.ctl("policy", "set", "/home", "sites=a,b")
    pair.ctl("migrate", "/home", "--to", "b")
    new = check_on("b")
    (home / "file").unlink()
    wait_until(lambda: not old.exists() and not new.exists(), what="the objects to be removed")


def test_a_file_that_outgrows_an_export_continues_on_another(pair, export, data_path):
    for name in pair.sites:
        directory = export()
        run("mount", "-o", f"remount,size={12 * MIB}", directory)
        rig.mount_nfs(directory, pair.site_root(name))
    path, data = pair.up().mount(options=rig.DATA_PATHS[data_path]).path / "large", noise(18 * MIB)
    write_synced(path, data)
    assert pair.json("where", path)["sites"] == ["a", "b"]
    assert pair.ctl("get", path, "-", text=False).stdout == data


def test_export_closed_to_squashed_root_is_refused_with_its_path(single, export):
    directory = export("root_squash")
    directory.chmod(0o755)
    root = single.site_root("a")
    rig.mount_nfs(directory, root)
    result = single.run("atlasctl", "up", single.path, "--site", f"a={root}", check=False)
    assert result.returncode == 1
    assert f"{root}: Permission denied" in result.stderr
    assert not os.listdir(directory)


def test_server_restart_in_mid_write_loses_nothing(single, server_stopped, data_path):
    mount = single.up().mount(options=rig.DATA_PATHS[data_path])
    data = noise(8 * MIB)
    write_synced(mount.path / "closed", data[:MIB])

    with open(mount.path / "open", "wb", buffering=0) as file, ThreadPoolExecutor() as pool:

        def finish():
            while file.tell() < len(data):
                file.write(data[file.tell() :])
            os.fsync(file.fileno())

        assert file.write(data[: 3 * MIB]) == 3 * MIB
        with server_stopped():
            writer = pool.submit(errno_of, finish)
            # Long enough for the manager to miss the site. Asking it would take a child process.
            assert not wait([writer], timeout=8).done or writer.result(), "fsync succeeded with no server"
            assert sorted(os.listdir(mount.path)) == ["closed", "open"]
        wait_until(lambda: state_of(single, "a") == "up", 30, "the site to be up")
        # A hard mount waits for its server. Calls to a silent agent end, but what was accepted is kept.
        if data_path == "agent" and writer.result() == errno.EIO:
            wait_until(lambda: not errno_of(finish), what="the rest to be written")
        else:
            assert writer.result() == 0

    write_synced(mount.path / "later", data[: 2 * MIB])
    for name, size in {"closed": MIB, "open": 8 * MIB, "later": 2 * MIB}.items():
        [entry] = objects_of(single, f"/{name}")
        assert (single.exported / "a" / entry["path"]).read_bytes() == data[:size]
        assert (mount.path / name).read_bytes() == data[:size]


def test_export_absent_at_start_joins_when_it_is_mounted(pair, export):
    directory, root, data = export(), pair.site_root("b"), noise(MIB)
    rig.mount_nfs(directory, root)
    mount = pair.up().mount()
    (mount.path / "far").mkdir()
    pair.ctl("policy", "set", "/far", "sites=b")
    write_synced(mount.path / "far/old", data)
    mount.unmount()
    pair.down()
    run("umount", root)

    mount = pair.up().mount()
    assert state_of(pair, "b") == "no-marker"
    assert os.listdir(mount.path / "far") == ["old"]
    assert errno_of((mount.path / "far/old").read_bytes) == errno.EIO
    write_synced(mount.path / "meanwhile", data)
    assert pair.json("where", "/meanwhile")["sites"] == ["a"]
    assert os.listdir(root) == []

    rig.mount_nfs(directory, root)
    wait_until(lambda: state_of(pair, "b") == "up", what="the site to join")
    wait_until(lambda: not errno_of((mount.path / "far/old").read_bytes), what="its file to be readable")
    assert (mount.path / "far/old").read_bytes() == data
    wait_until(lambda: not errno_of(write_synced, mount.path / "far/new", data), what="it to take files")
    [entry] = objects_of(pair, "/far/new")
    assert (directory / entry["path"]).read_bytes() == data


def test_contents_are_close_to_open_between_two_nfs_clients(single, data_path):
    # Attributes are cached for longer than the test runs, so nothing comes right by waiting.
    # Another minor version makes it another client to the server, which recalls no delegation otherwise.
    elsewhere = single.dir / "elsewhere"
    rig.mount_nfs(single.exported / "a", elsewhere, "vers=4.1,nosharecache,actimeo=3600")
    assert elsewhere.stat().st_dev != single.site_root("a").stat().st_dev
    near = single.up().mount("near", rig.DATA_PATHS[data_path])
    far = single.mount("far", f"site.a={elsewhere}")

    sizes = (MIB, MIB, MIB, 2 * MIB + 1, 100, 100, 100, 300_000, 0, MIB)

    def overwrite_in_turns(name):
        for turn, size in enumerate(sizes):
            writer, reader = (near, far) if turn % 2 == 0 else (far, near)
            with opened(writer.path / name) as fd:
                os.write(fd, noise(size, turn))
                os.ftruncate(fd, size)
            assert (reader.path / name).stat().st_size == size, f"{name}, turn {turn}"
            assert (reader.path / name).read_bytes() == noise(size, turn), f"{name}, turn {turn}"

    overwrite_in_turns("closed")
    write_synced(near.path / "held", noise(MIB))
    with opened(near.path / "held", os.O_RDONLY), opened(far.path / "held", os.O_RDONLY) as fd:
        os.read(fd, MIB)
        assert direct_files(far, elsewhere)
        assert not direct_files(far, single.site_root("a"))
        overwrite_in_turns("held")


@pytest.mark.parametrize(
    ("export_count", "options"),
    [(1, "sharecache"), (1, "nosharecache"), (2, "sharecache")],
    ids=["one-export", "one-export-from-two-clients", "two-exports"],
)
def test_df_counts_each_export_once(pair, export, export_count, options):
    exports = [export() for _ in range(export_count)]
    for name, directory in zip(pair.sites, (exports[0], exports[-1]), strict=True):
        (directory / name).mkdir()
        rig.mount_nfs(directory / name, pair.site_root(name), options)
    space = shutil.disk_usage(pair.up().mount().path)
    assert space.total == export_count * EXPORT_BYTES
    assert space.total / 2 < space.free <= space.total


def test_catalog_is_refused_on_nfs(single, export):
    directory = export()
    rig.mount_nfs(directory, single.path)
    result = single.run("atlasctl", "up", single.path, "--site", f"a={single.site_root('a')}", check=False)
    assert result.returncode == 1
    assert "must be on a local disk" in result.stderr
    assert not rig.own_pids(single.dir)
    assert not [path for path in directory.rglob("*") if path.is_file() and b"SQLite" in path.read_bytes()]
    run("umount", single.path)
    single.path.rmdir()
