"""The latest versions of a small file are kept, however it is saved."""

import errno
import os
import random

import pytest

import rig
from packs import laid_out, stored_bytes, write_tree
from rig import errno_of, opened, wait_until
from steps import MIB, contents_for, fails, incidents, query_catalog
from tables import objects


@pytest.fixture(scope="module")
def mounted():
    with rig.Federation() as fed:
        fed.up()
        for name, options in rig.DATA_PATHS.items():
            fed.mount(name, options)
        yield fed
        fed.ctl("fsck")
        assert incidents(fed) == []


@pytest.fixture
def file(mounted):
    """A packed file with three versions, the newest b"three"."""
    path = laid_out(mounted, "layout=packed") / "f.txt"
    for text in (b"1", b"two", b"three"):
        path.write_bytes(text)
    mounted.ctl("sync", path.parent)
    return path


def history(fed, path):
    sizes = [each["bytes"] for each in fed.json("versions", path)["versions"]]
    found = [
        path.with_name(f"{path.name}+version={n + 1}{path.suffix}").read_bytes() for n in range(len(sizes))
    ]
    assert list(map(len, found)) == sizes
    return found


def overwrite(path, data, _old):
    path.write_bytes(data)
    return data


def append(path, data, old):
    with open(path, "ab") as file:
        file.write(data)
    return old + data


def patch_and_sync(path, data, old):
    with opened(path) as fd:
        for offset in (0, 1):
            os.pwrite(fd, data, offset)
            os.fsync(fd)
    return data[:1] + data + old[len(data) + 1 :]


def rename_over(path, data, _old):
    for draft in (b"draft", data):
        path.with_name("next").write_bytes(draft)
    path.with_name("next").rename(path)
    return data


@pytest.mark.parametrize("mount", range(3), ids=rig.DATA_PATHS)
def test_any_run_of_saves_leaves_the_latest_versions(mounted, mount):
    rng = random.Random(mount)
    top = laid_out(mounted, "layout=packed", "versions=4", mount=mount)
    for round_number in range(12):
        path = top / f"{round_number // 2}.png"
        model = history(mounted, path) if path.exists() else [overwrite(path, b"start", b"")]
        for _ in range(rng.randrange(1, 5)):
            save = rng.choice((overwrite, append, patch_and_sync, rename_over))
            model.insert(0, save(path, rng.randbytes(rng.randrange(1, 90_000)), model[0]))
            if rng.random() < 0.3:
                with opened(path):
                    pass
            if rng.random() < 0.25:
                mounted.ctl("sync", top)
        assert history(mounted, path) == model[:4], f"round {round_number}"


def test_a_save_under_an_open_reader_is_a_version_and_is_seen(mounted):
    path = laid_out(mounted, "layout=packed") / "f"
    path.write_bytes(b"old")
    with opened(path, os.O_RDONLY) as reader:
        path.write_bytes(b"newer")
        assert os.read(reader, 9) == b"newer"
    assert history(mounted, path) == [b"newer", b"old"]


def test_restoring_loses_no_version_and_keeps_the_file(mounted, file):
    file.chmod(0o600)
    before = file.stat()
    other = mounted.mounts[2].path / file.relative_to(mounted.mounts[0].path)
    assert other.read_bytes() == b"three"
    mounted.ctl("versions", file, "--restore", 3)
    assert history(mounted, file) == [b"1", b"three", b"two"]
    assert (other.read_bytes(), other.stat().st_ino, other.stat().st_mode) == (
        b"1",
        before.st_ino,
        before.st_mode,
    )
    assert other.stat().st_mtime_ns > before.st_mtime_ns
    file.write_bytes(b"loose")
    mounted.ctl("versions", file, "--restore", 2)
    assert history(mounted, other) == [b"1", b"loose", b"three"]


def test_deleting_a_version_moves_the_older_ones_up(mounted, file):
    mounted.ctl("versions", file, "--delete", 2)
    assert history(mounted, file) == [b"three", b"1"]
    mounted.ctl("versions", file, "--delete", 1)
    assert history(mounted, file) == [b"1"]
    assert "only version" in fails(mounted, "versions", file, "--delete", 1)


def test_mistakes_are_refused(mounted, file):
    assert "no version 4: the file has 3" in fails(mounted, "versions", file, "--restore", 4)
    assert "not a regular file" in fails(mounted, "versions", file.parent)
    for words in (["--restore", 0], ["--delete", -1], ["--restore", 1, "--delete", 2]):
        assert mounted.ctl("versions", file, *words, check=False).returncode == 2
    with opened(file):
        assert "open for writing" in fails(mounted, "versions", file, "--restore", 2)
    expected = {
        "4": errno.ENOENT,
        "0": errno.EINVAL,
        "x": errno.EINVAL,
        "": errno.EINVAL,
        "2+partial": errno.EINVAL,
    }
    assert {n: errno_of(os.stat, f"{file}+version={n}") for n in expected} == expected
    assert errno_of(os.open, f"{file}+version=2", os.O_WRONLY) in (errno.EROFS, errno.EACCES)
    assert history(mounted, file) == [b"three", b"two", b"1"]


def test_other_names_with_a_plus_are_ordinary(mounted, file):
    files = write_tree(file.parent, {"+page.js": b"a", "f.txt+notes": b"b", "f.txt+version=9": b"c"})
    assert {name: (file.parent / name).read_bytes() for name in files} == files
    assert mounted.ctl("get", f"{file}+version=2", "-").stdout == "two"


@pytest.mark.root
def test_a_version_is_read_only_by_those_who_may_read_both_it_and_the_file(mounted, file):
    def code():
        return rig.as_user(1234, errno_of, file.with_name("f.txt+version=2").read_bytes)

    assert code() == 0
    file.chmod(0o600)
    assert code() == errno.EACCES
    file.write_bytes(b"public")
    file.chmod(0o644)
    assert code() == errno.EACCES


def test_versions_go_with_their_file_and_follow_the_policy(mounted, file):
    file = file.rename(file.with_name("moved"))
    mounted.ctl("migrate", file, "--to", "c")
    assert (mounted.json("where", file)["sites"], history(mounted, file)) == (["c"], [b"three", b"two", b"1"])
    mounted.ctl("policy", "set", file.parent, "versions=2")
    mounted.ctl("sync", file.parent)
    assert history(mounted, file) == [b"three", b"two"]
    packs = [each["disk"] for each in objects(mounted, file)]
    file.unlink()
    wait_until(lambda: not any(pack.exists() for pack in packs), what="their pack to go")


def test_only_small_files_in_a_packed_layout_have_versions(mounted):
    for policy, size in [("layout=plain", 9), ("layout=packed", 16 * MIB), ("layout=tiles versions=1", 9)]:
        path = laid_out(mounted, *policy.split()) / "f"
        path.write_bytes(contents_for(1, size))
        path.write_bytes(b"new")
        assert [each["bytes"] for each in mounted.json("versions", path)["versions"]] == [3]


def test_putting_a_tree_again_makes_versions_and_stores_equal_ones_once(mounted, tmp_path):
    files = write_tree(tmp_path / "in", {f"f{n}": contents_for(n, 100_000) for n in range(20)})
    top = laid_out(mounted, "layout=packed")
    mounted.ctl("put", tmp_path / "in", top)
    (tmp_path / "in/f0").write_bytes(b"changed")
    mounted.ctl("put", tmp_path / "in", top)
    mounted.ctl("sync", top)
    assert history(mounted, top / "in/f0") == [b"changed", files["f0"]]
    assert history(mounted, top / "in/f1") == [files["f1"]] * 2
    assert stored_bytes(mounted, top) < 21 * 100_000


def test_a_replaced_file_comes_back_from_the_trash_as_a_file_of_its_own(mounted):
    top = laid_out(mounted, "layout=packed", "trash=1d")
    (top / "f").write_bytes(b"old")
    rename_over(top / "f", b"new", b"")
    assert history(mounted, top / "f") == [b"new", b"old"]
    (top / "f").rename(top / "g")
    mounted.ctl("trash", "restore", top / "f")
    assert (history(mounted, top / "f"), history(mounted, top / "g")) == ([b"old"], [b"new"])
    assert query_catalog(mounted, "SELECT trashed FROM inode WHERE ino = ?", (top / "f").stat().st_ino) == [
        (0,)
    ]
