"""What one client has closed, the next open on another sees; and every race for a name has one winner."""

import errno
import multiprocessing
import os

import pytest

import rig
from rig import errno_of, opened
from steps import contents_for, fill, on_each, read_all

ROUNDS = 15


def race(roots, attempt):
    """Starts `attempt(index, root, round)` on both clients together. Returns each round's two errnos."""
    barrier = multiprocessing.Barrier(len(roots), timeout=30)

    def compete(index, root):
        codes = []
        for n in range(ROUNDS):
            barrier.wait()
            codes.append(errno_of(attempt, index, root, n))
        return codes

    return list(zip(*on_each(roots, compete), strict=True))


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def overwrite_keeping_times(path):
    before = path.stat()
    with opened(path) as fd:
        os.write(fd, b"N" * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace(path, data):
    path.with_name("next").write_bytes(data)
    path.with_name("next").rename(path)


def swap_link(directory):
    (directory / "next").symlink_to("elsewhere")
    (directory / "next").rename(directory / "link")


CHANGES = {
    "create": lambda d: (d / "absent").write_bytes(b"now here"),
    "overwrite": lambda d: (d / "file").write_bytes(contents_for("new", (d / "file").stat().st_size)),
    "overwrite keeping times": lambda d: overwrite_keeping_times(d / "file"),
    "append": lambda d: append(d / "file", b"more"),
    "shrink": lambda d: os.truncate(d / "file", 7),
    "grow": lambda d: os.truncate(d / "file", 9000),
    "chmod": lambda d: (d / "file").chmod(0o600),
    "set xattr": lambda d: os.setxattr(d / "file", "user.k", b"one"),
    "change xattr": lambda d: os.setxattr(d / "file", "user.k", b"two"),
    "remove xattr": lambda d: os.removexattr(d / "file", "user.k"),
    "link": lambda d: os.link(d / "file", d / "second"),
    "write through a link": lambda d: append(d / "second", b"linked"),
    "replace": lambda d: replace(d / "file", b"replaced"),
    "rename": lambda d: (d / "file").rename(d / "renamed"),
    "symlink swap": swap_link,
    "delete": lambda d: (d / "renamed").unlink(),
}


def observe(directory):
    """Asks for each name before listing, so that nothing but a recall can refresh what is cached."""
    seen = {"link": os.readlink(directory / "link")}
    for name in ("file", "absent", "second", "renamed"):
        try:
            with open(directory / name, "rb") as file:
                status = os.fstat(file.fileno())
                xattrs = {key: os.getxattr(file.fileno(), key) for key in os.listxattr(file.fileno())}
                xattrs = {key: value for key, value in xattrs.items() if key == "user.k"}
                seen[name] = (status.st_mode, status.st_nlink, status.st_size, xattrs, hash(file.read()))
        except FileNotFoundError:
            seen[name] = None
    return seen | {"names": sorted(os.listdir(directory))}


@pytest.mark.parametrize("size", [100, 1_500_000])
def test_what_one_client_closed_the_next_open_on_another_sees(pair, tmp_path, size):
    writer, reader = pair
    previous = writer / "start"
    previous.mkdir()
    for directory in (previous, tmp_path):
        (directory / "file").write_bytes(contents_for("old", size))
        (directory / "link").symlink_to("file")
    for step, (name, change) in enumerate(CHANGES.items()):
        # A directory that changes hands often is not cached at all, so each step moves to a fresh one.
        fresh = writer / f"step{step}"
        fresh.mkdir()
        for path in list(previous.iterdir()):
            path.rename(fresh / path.name)
        previous = fresh
        assert observe(reader / fresh.name) == observe(tmp_path), f"before {name}"
        change(tmp_path)
        change(fresh)
        assert observe(reader / fresh.name) == observe(tmp_path), f"after {name}"


def test_a_new_open_sees_changes_beside_an_old_one(pair):
    writer, reader = pair
    (writer / "file").write_bytes(b"first")
    with opened(reader / "file", os.O_RDONLY) as old:
        assert os.read(old, 100) == b"first"
        for data in (b"again", b"a longer one" * 50_000, b"tiny", b"", b"last"):
            (writer / "file").write_bytes(data)
            assert (reader / "file").read_bytes() == data


def test_a_file_that_another_client_unlinks_stays_usable_while_open(pair):
    (pair[0] / "file").write_bytes(b"kept")
    with opened(pair[0] / "file") as fd:
        (pair[1] / "file").unlink()
        os.pwrite(fd, b" open", 4)
        os.fsync(fd)
        assert os.pread(fd, 100, 0) == b"kept open"
        assert os.fstat(fd).st_nlink == 0
    assert os.listdir(pair[0]) == []


def test_two_clients_writing_apart_in_one_file_lose_nothing(pair):
    with opened(pair[0] / "file") as first, opened(pair[1] / "file") as second:
        for n in range(10):
            os.pwrite((first, second)[n % 2], bytes([65 + n]) * 1000, n * 1000)
    for root in pair:
        assert (root / "file").read_bytes() == b"".join(bytes([65 + n]) * 1000 for n in range(10))


def test_a_reader_of_a_file_that_keeps_being_replaced_sees_whole_versions(pair):
    writer, reader = pair
    last = 150

    def version(n):
        return bytes([n]) * (1000 + n * 997 % 30_000)

    def write():
        for n in range(1, last + 1):
            replace(writer / "file", version(n))

    def read():
        seen = 0
        while seen < last:
            data = (reader / "file").read_bytes()
            assert data and data == version(data[0]) and data[0] >= seen
            seen = data[0]

    (writer / "file").write_bytes(version(0))
    rig.in_processes(write, read, read)


def test_clients_that_contend_for_a_directory_all_finish(pair):
    def work(index, root):
        for n in range(60):
            (root / f"tmp-{index}").write_bytes(contents_for((index, n)))
            (root / f"tmp-{index}").rename(root / f"{index}-{n}")
            if n % 2:
                (root / f"{index}-{n}").unlink()
            if n % 25 == 0:
                assert f"{index}-0" in os.listdir(root)

    on_each(pair * 2, work)
    expected = {f"{index}-{n}": contents_for((index, n)) for index in range(4) for n in range(0, 60, 2)}
    for root in pair:
        assert read_all(root) == expected


def create_exclusively(index, root, n):
    with open(root / f"won{n}", "x") as file:
        file.write(str(index))


def make_directory(index, root, n):
    (root / f"won{n}").mkdir()
    (root / f"won{n}/owner").write_text(str(index))


def link(index, root, n):
    (root / f"own{index}-{n}").write_text(str(index))
    os.link(root / f"own{index}-{n}", root / f"won{n}")


def rename_without_replacing(index, root, n):
    (root / f"own{index}-{n}").write_text(str(index))
    rig.renameat2(root / f"own{index}-{n}", root / f"won{n}", rig.RENAME_NOREPLACE)


@pytest.mark.parametrize("attempt", [create_exclusively, make_directory, link, rename_without_replacing])
def test_a_new_name_has_one_winner(pair, attempt):
    for n, codes in enumerate(race(pair, attempt)):
        assert sorted(codes) == [0, errno.EEXIST]
        for root in pair:
            path = root / f"won{n}"
            assert (path / "owner" if path.is_dir() else path).read_text() == str(codes.index(0))


def test_renaming_one_file_has_one_winner(pair):
    files = fill(pair[0], ROUNDS)
    outcomes = race(pair, lambda index, root, n: (root / f"f{n:04}").rename(root / f"{n}-{index}"))
    assert all(sorted(codes) == [0, errno.ENOENT] for codes in outcomes), outcomes
    for root in pair:
        assert read_all(root) == {
            f"{n}-{codes.index(0)}": files[f"f{n:04}"] for n, codes in enumerate(outcomes)
        }


def test_creating_without_excl_never_fails(pair):
    def create(index, root, n):
        with opened(root / str(n)) as fd:
            os.pwrite(fd, b"ab"[index : index + 1], index)

    assert set(race(pair, create)) == {(0, 0)}
    for root in pair:
        assert read_all(root) == {str(n): b"ab" for n in range(ROUNDS)}


def test_creating_never_fails_beside_a_client_that_creates_and_unlinks(pair):
    def churn(_index, root):
        for _ in range(200):
            with opened(root / "file"):
                pass
            assert errno_of(os.unlink, root / "file") in (0, errno.ENOENT)

    on_each(pair, churn)


def test_removing_a_directory_and_filling_it_have_one_winner(pair):
    for n in range(ROUNDS):
        (pair[0] / str(n)).mkdir()
    outcomes = race(
        pair, lambda index, root, n: os.mkdir(root / f"{n}/in") if index else os.rmdir(root / str(n))
    )
    assert set(outcomes) <= {(0, errno.ENOENT), (errno.ENOTEMPTY, 0)}
    for root in pair:
        assert [(root / f"{n}/in").exists() for n in range(ROUNDS)] == [not made for _, made in outcomes]


def test_crossing_renames_make_no_loop(pair):
    for n in range(ROUNDS):
        for side in range(2):
            (pair[side] / f"{n}/{side}/deep").mkdir(parents=True)
    outcomes = race(pair, lambda i, root, n: (root / f"{n}/{i}").rename(root / f"{n}/{1 - i}/deep/moved"))
    for n, codes in enumerate(outcomes):
        assert sorted(codes) in ([0, errno.ENOENT], [0, errno.EINVAL])
        for root in pair:
            assert os.listdir(root / str(n)) == [str(1 - codes.index(0))]
            assert len(list(os.walk(root / str(n)))) == 5
