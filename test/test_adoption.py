"""Taking in trees where they lie, and never harming their originals."""

import errno
import os
import random
import shutil
import struct

import pytest

import rig
import tables
from rig import errno_of, opened, wait_until
from steps import contents_for, fails, snapshot
from tables import objects, on_disk

DATA = contents_for("survey", 400_000)


@pytest.fixture
def tree(fed):
    """Users' files on site a."""
    top = fed.site_root("a") / "old"
    (top / "sub/empty").mkdir(parents=True)
    for name in ("large", "edited", "sub/.hidden", "sub/new\nline", os.fsdecode(b"\xff\xfe")):
        (top / name).write_bytes(DATA if name == "large" else os.fsencode(name))
    (top / "nothing").touch(0o400)
    os.link(top / "large", top / "sub/hard")
    (top / "soft").symlink_to("/etc")
    os.mkfifo(top / "pipe")
    os.setxattr(top / "large", "user.origin", b"field")
    os.utime(top / "large", ns=(1, 1_234_567_890_123_456_789))
    (top / "sub").chmod(0o2750)
    if rig.IS_ROOT:
        os.chown(top / "large", 1234, 5678)
    return top


def untouched(top):
    return snapshot(top), {path: path.lstat().st_ctime_ns for path in top.rglob("*")}


def test_a_tree_is_taken_in_where_it_lies(fed, tree, access):
    assert fed.json("adopt", "a:old", "/data/2019")["added"] == 11
    top = fed.mount(options=access).path / "data/2019"
    assert snapshot(top) == snapshot(tree)
    assert (top / "large").samefile(top / "sub/hard")
    assert os.getxattr(top / "large", "user.origin") == b"field"
    assert objects(fed, top / "edited")[0]["disk"] == tree / "edited"
    fed.ctl("sync")
    fed.ctl("fsck")
    assert on_disk(fed) == set()
    again = fed.json("adopt", f"a:{tree}/", "/data/2019")
    assert [again[key] for key in ("added", "changed", "removed", "unchanged")] == [0, 0, 0, 11]


def test_originals_outlive_whatever_is_done_inside(fed, tree, data_path):
    before = untouched(tree)
    fed.ctl("policy", "set", "/", "trash=1d")
    fed.ctl("adopt", "a:old", "/d")
    top = fed.mount(options=rig.DATA_PATHS[data_path]).path / "d"
    with opened(top / "large", os.O_RDONLY) as reader:
        assert os.pread(reader, 4, 0) == DATA[:4]
        with opened(top / "large") as fd:
            os.pwrite(fd, b"mine", 0)
        assert os.pread(reader, 4, 0) == b"mine"
    assert (top / "sub/hard").read_bytes() == b"mine" + DATA[4:]
    (top / "edited").write_text("anew")
    os.truncate(top / "sub/.hidden", 3)
    os.chmod(top / "nothing", 0o666)
    (top / "nothing").write_text("something")
    (top / "sub/new\nline").unlink()
    fed.ctl("site", "drain", "a")
    assert [(top / name).read_text() for name in ("edited", "sub/.hidden", "nothing")] == [
        "anew",
        "sub",
        "something",
    ]
    shutil.rmtree(top)
    fed.ctl("trash", "empty")
    fed.ctl("fsck", "--repair")
    wait_until(lambda: not on_disk(fed), what="the copies to go")
    assert untouched(tree) == before


def test_an_owned_tree_is_written_moved_and_removed_in_place(fed, mnt, tree):
    fed.ctl("adopt", "a:old", "/d", "--own")
    with open(mnt.path / "d/edited", "ab") as file:
        file.write(b" here")
    assert (tree / "edited").read_bytes() == b"edited here"
    (mnt.path / "d/nothing").unlink()
    fed.ctl("migrate", "/d/sub/.hidden", "--to", "b")
    wait_until(
        lambda: not (tree / "nothing").exists() and not (tree / "sub/.hidden").exists(), what="removal"
    )
    fed.ctl("adopt", "a:old", "/d")
    assert (mnt.path / "d/sub/.hidden").read_text() == "sub/.hidden"
    assert (mnt.path / "d/edited").read_bytes() == b"edited here"
    (tree / "edited").write_text("from outside")
    fed.ctl("adopt", "a:old", "/d")
    fed.ctl("sync")
    assert (mnt.path / "d/edited").read_text() == (tree / "edited").read_text() == "from outside"


@pytest.mark.parametrize("seed", range(3))
def test_adopting_again_follows_random_changes_outside(fed, mnt, tree, seed):
    rng = random.Random(seed)

    def change():
        paths = sorted(tree.rglob("*"))
        files = [path for path in paths if path.is_file() and not path.is_symlink()]
        new = rng.choice(
            [tree, *(path for path in paths if path.is_dir() and not path.is_symlink())]
        ) / rng.choice("pqrs")
        rng.choice(
            [
                lambda: new.is_fifo() or new.is_symlink() or new.write_bytes(rng.randbytes(rng.randrange(9))),
                new.mkdir,
                lambda: new.symlink_to(str(rng.random())),
                lambda: files and os.link(rng.choice(files), new),
                lambda: files and rng.choice(files).write_bytes(rng.randbytes(rng.randrange(9))),
                lambda: files and rng.choice(files).chmod(rng.choice([0o600, 0o644, 0o755])),
                lambda: rng.choice(paths).rename(new),
                lambda: len(paths) > 5 and rng.choice(paths).unlink(),
                lambda: shutil.rmtree(new),
            ]
        )()

    def links(top):
        return {path.relative_to(top): path.lstat().st_nlink for path in top.rglob("*") if not path.is_dir()}

    for _ in range(12):
        fed.ctl("adopt", "a:old", "/d")
        assert snapshot(mnt.path / "d") == snapshot(tree)
        assert links(mnt.path / "d") == links(tree)
        for _ in range(10):
            errno_of(change)
    fed.ctl("adopt", "a:old", "/d")
    fed.ctl("fsck")


def test_adopting_again_keeps_what_was_done_inside(fed, mnt, tree):
    fed.ctl("adopt", "a:old", "/d")
    top = mnt.path / "d"
    (top / "edited").write_text("inside")
    (tree / "edited").write_text("outside")
    (top / "nothing").unlink()
    (top / "sub/.hidden").rename(top / "shown")
    (tree / "sub/.hidden").write_text("followed")
    fed.ctl("migrate", "/d/sub/new\nline", "--to", "b")
    (tree / "sub/new\nline").unlink()
    assert "edited" in fed.ctl("adopt", "a:old", "/d").stderr
    assert [(top / name).read_text() for name in ("edited", "shown", "sub/new\nline")] == [
        "inside",
        "followed",
        "sub/new\nline",
    ]
    assert not (top / "nothing").exists()


def test_an_outside_change_is_named_and_does_not_spoil_a_replica(fed, mnt, tree):
    fed.ctl("config", "check_every=0")
    fed.ctl("adopt", "a:old", "/d")
    fed.ctl("sync")
    (tree / "edited").write_text("changed")
    assert "adopt" in fails(fed, "scrub", "/d/edited")
    fed.ctl("adopt", "a:old", "/d")
    fed.ctl("policy", "set", "/d", "replicas=2")
    fed.ctl("sync")
    tables.rot(tree / "large")
    rotten = (tree / "large").read_bytes()
    assert fed.json("scrub")["repaired"] == 1
    assert ((mnt.path / "d/large").read_bytes(), (tree / "large").read_bytes()) == (DATA, rotten)


@pytest.mark.parametrize("options", [(), ("--own",)], ids=["borrowed", "owned"])
def test_a_file_that_is_written_outside_is_served_whole(fed, tree, data_path, options):
    fed.ctl("config", "check_every=0")
    fed.ctl("adopt", "a:old", "/d", *options)
    top = fed.mount(options=rig.DATA_PATHS[data_path]).path / "d"

    def check():
        assert (top / "large").read_bytes() == (tree / "large").read_bytes()
        inside, outside = (top / "sub/hard").stat(), (tree / "large").stat()
        assert (inside.st_size, inside.st_mtime_ns) == (outside.st_size, outside.st_mtime_ns)

    check()
    with open(tree / "large", "ab", buffering=0) as logger:
        for _ in range(3):
            logger.write(b"a further row\n")
            check()
    for seconds, data in enumerate((DATA[::-1], DATA, DATA[:1000], b"", DATA), 1):
        if seconds % 2 == 0:
            fed.ctl("sync")
        (tree / "large").write_bytes(data)
        os.utime(tree / "large", (seconds, seconds))
        check()
    with open(tree / "edited", "ab") as file:
        file.write(b" outside")
    assert fed.ctl("get", "/d/edited", "-").stdout == "edited outside"
    for where, words in ((tree, b" again"), (top, b" and inside")):
        with open(where / "edited", "ab") as file:
            file.write(words)
    assert (top / "edited").read_bytes() == b"edited outside again and inside"
    assert "both" not in fed.ctl("adopt", "a:old", "/d").stderr
    fed.ctl("fsck")
    assert (tree / "large").read_bytes() == DATA


def test_replicas_and_views_follow_a_file_that_is_written_outside(fed, mnt):
    (top := fed.site_root("a") / "old").mkdir()
    (top / "r.csv").write_text("lat,lon\n1,2\n")
    (top / "r.csv").chmod(0o4755)
    fed.ctl("policy", "set", "/", "layout=records", "replicas=2")
    fed.ctl("adopt", "a:old", "/d")
    fed.ctl("sync")
    fed.ctl("config", "check_every=0.2s")
    with open(top / "r.csv", "a") as file:
        file.write("3,4\n")
    table = (top / "r.csv").read_text()
    wait_until(lambda: (mnt.path / "d/r.csv").stat().st_size == len(table), 60, "the checks to notice")
    assert (mnt.path / "d/r.csv").stat().st_mode & 0o7777 == 0o755
    fed.ctl("sync")
    assert (mnt.path / "d/+.csv").read_text() == table
    assert [each["disk"].read_text() for each in objects(fed, "/d", "file")] == [table] * 2


def test_an_unmounted_disk_does_not_look_like_deletion(fed, mnt, tree):
    fed.ctl("adopt", "a:old", "/d")
    tree.rename(tree.with_name("away"))
    tree.mkdir()
    assert "mounted" in fails(fed, "adopt", "a:old", "/d")
    assert errno_of((mnt.path / "d/large").read_bytes) == errno.EIO
    tree.with_name("away").rename(tree)
    assert (mnt.path / "d/large").read_bytes() == DATA


def test_adopted_tables_have_views(fed, tree):
    (tree / "tables").mkdir()
    (tree / "tables/r.csv").write_bytes(table := tables.csv(tables.readings(300)))
    fed.ctl("policy", "set", "/", "layout=records")
    fed.ctl("adopt", "a:old/tables", "/t")
    assert fed.ctl("query", "/t/+.csv", text=False).stdout == table
    fed.ctl("sync")
    assert objects(fed, "/t", "chunk")
    assert fed.ctl("query", "/t/+.csv", text=False).stdout == table


def test_what_cannot_be_adopted_is_refused_by_name(fed, mnt, tree):
    (fed.site_root("a") / "way-out").symlink_to(fed.path)
    for source in (
        "a:..",
        "a:old/../..",
        "a:way-out",
        "a:atlasfs-objects",
        "a:missing",
        "a:old/large",
        "z:old",
    ):
        assert source.split(":")[source[0] == "a"] in fails(fed, "adopt", source, "/d")
    assert os.listdir(mnt.path) == []
    fed.ctl("put", "-", "/d/edited", input="here first")
    assert "old/edited" in fails(fed, "adopt", "a:old", "/d")
    assert (mnt.path / "d/edited").read_text() == "here first"
    assert "overlaps" in fails(fed, "adopt", "a:old/sub", "/e")
    assert "/d" in fails(fed, "adopt", "a:old", "/e")
    assert fed.ctl("adopt", "old", "/e", check=False).returncode == 2


ACL_TAGS = {"u": (1, 2), "g": (4, 8), "m": (16, 16), "o": (32, 32)}
OWNER, GROUP = 1000, 2000
# Each is a user and the groups that it is in.
PEOPLE = [(uid, groups) for uid in (1001, 1002) for groups in ((), (GROUP,), (2001,), (GROUP, 2001))]


def set_acl(path, text, kind="access"):
    """Takes entries as setfacl does, in the kernel's order, with rights in octal."""
    entries = [entry.split(":") for entry in text.split(",")]
    packed = (
        struct.pack("<HHI", ACL_TAGS[tag][bool(who)], int(rights), int(who or 2**32 - 1))
        for tag, who, rights in entries
    )
    code = errno_of(os.setxattr, path, f"system.posix_acl_{kind}", struct.pack("<I", 2) + b"".join(packed))
    if code == errno.EOPNOTSUPP:
        pytest.skip("the sites' filesystem has no POSIX ACLs")
    assert not code


def rights_below(top, names):
    """What the kernel lets each person do."""

    def allowed():
        return {(name, right) for name in names for right in (1, 2, 4) if os.access(top / name, right)}

    return {
        (uid, groups, *each) for uid, groups in PEOPLE for each in rig.as_user(uid, allowed, groups=groups)
    }


@pytest.mark.root
def test_adopting_gives_nobody_a_right_that_an_acl_withheld(fed, mnt):
    rng = random.Random(1)
    lists = {"mask": "u::6,u:1001:6,g::0,m::6,o::0", "harmless": "u::6,u:1001:6,g::4,m::6,o::4"}
    for number in range(60):
        user, group, named, mask, others = (rng.choice((0, 4, 5, 6, 7)) for _ in range(5))
        lists[f"r{number}"] = f"u::7,u:1001:{user},g::{group},g:2001:{named},m::{mask},o::{others}"
    (top := fed.site_root("a") / "old").mkdir()
    for number, (name, acl) in enumerate(lists.items()):
        (top / name).mkdir() if number % 3 == 2 else (top / name).touch()
        os.chown(top / name, OWNER, GROUP)
        set_acl(top / name, acl)
    (top / "private").mkdir()
    set_acl(top / "private", "u::7,g::5,o::0", "default")
    assert "access control lists" in fed.ctl("adopt", "a:old", "/d").stderr
    adopted = mnt.path / "d"
    assert rights_below(adopted, lists) <= rights_below(top, lists)
    assert [(adopted / name).stat().st_mode & 0o777 for name in ("mask", "harmless")] == [0o600, 0o644]
    for each in (top, adopted):
        (each / "private/new").touch()
    assert rights_below(adopted, ["private/new"]) <= rights_below(top, ["private/new"])

    set_acl(top / "harmless", "u::6,u:1001:0,g::4,m::6,o::4")
    fed.ctl("adopt", "a:old", "/d", check=False)
    assert rights_below(adopted, lists) <= rights_below(top, lists)


@pytest.mark.root
@pytest.mark.parametrize("mode", [0o700, 0o750])
def test_a_private_tree_stays_private_in_a_directory_that_is_open(fed, mnt, mode):
    (top := fed.site_root("a") / "old").mkdir(mode)
    (top / "sub").mkdir()
    for name in (names := ["f", "sub/f"]):
        (top / name).touch()
    for path in (top, *top.rglob("*")):
        os.chown(path, OWNER, GROUP)
    fed.ctl("put", "-", "/d/here", input="first")
    fed.ctl("adopt", "a:old", "/d")
    assert rights_below(mnt.path / "d", names) == rights_below(top, names)
