"""`put` takes a tar or an MBTiles file whole or not at all, and `get` writes MBTiles."""

import gzip
import io
import os
import tarfile

import pytest

import rig
from packs import kinds, laid_out, make_mbtiles, mbtiles_rows, pyramid, read_tree, write_tree
from steps import MIB, contents_for, fails, snapshot

PNG = b"\x89PNG\r\n"


@pytest.fixture
def top(federation):
    return laid_out(federation, "layout=tiles")


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    source = tmp_path_factory.mktemp("tree")
    write_tree(source, pyramid(3, range(3), range(3)) | {"empty": b"", "caf\xe9 '\n/" + "n" * 200: b"long"})
    (source / os.fsdecode(b"latin\xe9")).write_bytes(b"bytes")
    (source / "private").mkdir(mode=0o700)
    (source / "3/0/link.png").symlink_to("../1/1.png")
    os.link(source / "3/1/1.png", source / "3/2/7.png")
    with open(source / "sparse", "wb") as file:
        for offset in (MIB, 17 * MIB):
            file.seek(offset)
            file.write(b"data")
    for path in source.rglob("*"):
        os.utime(path, (1_600_000_000, 1_600_000_000), follow_symlinks=False)
    return source


def below(top):
    return {path: facts for path, facts in snapshot(top).items() if path.name}


def tar_of(*entries):
    """Each is a name with the file's bytes, or with a type and a link."""
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w", format=tarfile.GNU_FORMAT) as tar:
        for name, *rest in entries:
            info, data = tarfile.TarInfo(name), rest[0] if len(rest) == 1 else b""
            info.size = len(data)
            if len(rest) == 2:
                info.type, info.linkname = rest
            tar.addfile(info, io.BytesIO(data))
    return out.getvalue()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.tar", "--format=gnu"),
        ("T.TAR", "--format=posix -S"),
        ("t.tgz", "-z -S"),
        ("t.tar.zst", "--zstd"),
        ("-", "-z"),
    ],
)
def test_a_tar_is_put_as_tar_would_extract_it(federation, top, tree, tmp_path, name, options):
    rig.run("tar", "cf", (archive := tmp_path / name), *options.split(), "-C", tree, ".")
    if name == "-":
        federation.ctl("put", "--extract", "-", top, input=archive.read_bytes(), text=False)
    else:
        federation.ctl("put", archive, top)
    assert below(top) == below(tree)
    assert (top / "3/2/7.png").samefile(top / "3/1/1.png")
    assert kinds(federation, top) == ["file", "pack"]


def test_a_tree_is_put_straight_into_packs_and_comes_back(federation, top, tree, tmp_path):
    federation.ctl("put", tree, top / "new")
    assert (snapshot(top / "new"), kinds(federation, top)) == (snapshot(tree), ["file", "pack"])
    federation.ctl("get", top / "new", tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_an_archive_is_a_file_unless_the_layout_or_an_option_says_otherwise(federation, top, tmp_path):
    (archive := tmp_path / "a.tar").write_bytes(data := tar_of(("d/f", b"1")))
    plain = laid_out(federation, "layout=plain")
    for words in ([plain], [plain / "x", "--extract"], [top, "--whole"], [top / "b.tar"]):
        federation.ctl("put", archive, *words)
    assert (read_tree(plain), read_tree(top)) == (
        {"a.tar": data, "x/d/f": b"1"},
        {"a.tar": data, "b.tar": data},
    )
    assert federation.ctl("put", archive, top, "--extract", "--whole", check=False).returncode == 2


def test_the_last_entry_of_a_name_wins(federation, top, tmp_path):
    (archive := tmp_path / "a.tar").write_bytes(
        tar_of(("f", b"1"), ("g", tarfile.LNKTYPE, "./f"), ("./f", b"22"))
    )
    federation.ctl("put", archive, top)
    assert read_tree(top) == {"f": b"22", "g": b"1"}


GOOD = tar_of(("0/0/0.png", contents_for(0)), ("1/0/0.png", contents_for(1, 50_000)))
ZIPPED = gzip.compress(GOOD, 0)
BAD_TARS = {
    "parent": (tar_of(("ok", b"1"), ("../out", b"1")), "../out points outside"),
    "parent inside": (tar_of(("a/../../out", b"1")), "points outside"),
    "absolute": (tar_of(("/out", b"1")), "/out points outside"),
    "link up": (tar_of(("a/l", tarfile.SYMTYPE, "../../out")), "a/l points outside"),
    "link absolute": (tar_of(("l", tarfile.SYMTYPE, "/etc")), "l points outside"),
    "link through a link": (
        tar_of(("a", tarfile.SYMTYPE, "."), ("b", tarfile.SYMTYPE, "a/..")),
        "b points outside",
    ),
    "hard link": (tar_of(("h", tarfile.LNKTYPE, "../out")), "no file of the archive"),
    "hard link to a link": (
        tar_of(("a/l", tarfile.SYMTYPE, ".."), ("h", tarfile.LNKTYPE, "a/l")),
        "h points outside",
    ),
    "below a link": (tar_of(("l", tarfile.SYMTYPE, "d"), ("l/x/f", b"1")), "below l"),
    "device": (tar_of(("null", tarfile.CHRTYPE, "")), "is a device"),
    "long name": (tar_of(("n" * 256, b"1")), "longer than 255"),
    "cut in a file": (GOOD[:20_000], "middle of 1/0/0.png"),
    "cut between files": (GOOD[:2560], "cut short"),
    "cut in a header": (GOOD[:2600], "damaged"),
    "bad header": (GOOD[:2570] + b"X" + GOOD[2571:], "damaged"),
    "cut gzip": (ZIPPED[:-4], "cannot be decompressed"),
    "rotten gzip": (ZIPPED[:9000] + b"rot" + ZIPPED[9003:], "cannot be decompressed"),
    "text": (b"no archive" * 200, "not a tar"),
    "empty": (b"", "not a tar"),
}


@pytest.mark.parametrize("case", BAD_TARS)
def test_a_bad_tar_leaves_nothing(federation, top, tmp_path, case):
    (archive := tmp_path / "bad.tar").write_bytes(BAD_TARS[case][0])
    assert BAD_TARS[case][1] in fails(federation, "put", archive, top / "new")
    assert os.listdir(top) == []


def test_a_link_that_is_in_the_way_is_not_followed(federation, top, tmp_path):
    (top / "inside").mkdir()
    (top / "out").mkdir()
    (top / "inside/d").symlink_to("../out")
    (archive := tmp_path / "a.tar").write_bytes(tar_of(("d/f", b"1"), ("g", b"2")))
    assert "inside/d: Not a directory" in fails(federation, "put", archive, top / "inside")
    assert read_tree(top) == {"inside/g": b"2"}


@pytest.mark.parametrize(
    ("row", "metadata", "name"),
    [
        ((2, 1, 0, PNG), [], "2/1/3.png"),
        (("2", 1.0, "0", b"\xff\xd8\xff"), [], "2/1/3.jpg"),
        ((2, 1, 0, b"?"), [("format", "image/JPEG ")], "2/1/3.jpg"),
        ((2, 1, 0, b"\x1f\x8b"), [("format", "../x.y")], "2/1/3.pbf"),
        ((2, 1, 0, PNG), [("scheme", "xyz")], "2/1/0.png"),
        ((2, 1, 0, b""), [("format", "pbf"), ("json", None)], "2/1/3.pbf"),
    ],
)
def test_mbtiles_as_tools_write_them(federation, top, tmp_path, row, metadata, name):
    federation.ctl("put", make_mbtiles(tmp_path / "file:a?.mbtiles", [row], metadata), top)
    assert read_tree(top) == {name: row[3]}


ENDLESS = """DROP TABLE tiles; CREATE VIEW tiles AS
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n)
    SELECT 0 zoom_level, 0 tile_column, 0 tile_row, '' tile_data FROM n WHERE i < 0"""


@pytest.mark.parametrize(
    ("rows", "more", "cause"),
    [
        ([(1, 0, 0, PNG), (1, 2, 0, PNG)], "", "zoom 1, column 2 and row 0"),
        ([(1, 0, -1, PNG)], "", "row -1"),
        ([(None, "../x", 0, PNG)], "", "zoom NULL"),
        ([(1, 0, 0, PNG)] * 2, "", "two tiles"),
        ([(1, 0, 0, b"?")], "", "no format"),
        ([], "DROP TABLE tiles", "no such table: tiles"),
        ([], ENDLESS, "does not end"),
        ([(9, n, 0, PNG * 500) for n in range(99)], "-- cut", "damaged"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_bad_mbtiles_leave_nothing(federation, top, tmp_path, rows, more, cause):
    source = make_mbtiles(tmp_path / "bad.mbtiles", rows, more=more)
    if more == "-- cut":
        os.truncate(source, 200_000)
    assert cause in fails(federation, "put", source, top / "new")
    assert os.listdir(top) == []


def test_get_writes_mbtiles_whole_or_not_at_all(federation, top, tmp_path):
    out = tmp_path / "out.mbtiles"
    assert "no tiles" in fails(federation, "get", top, out)
    write_tree(top, {"1/1/0.jpeg": b"north-east", "index.html": b"", "1/0/notes": b""})
    (top / "1/1/1.jpeg").symlink_to("0.jpeg")
    assert "is not a tile" in federation.ctl("get", top, out).stderr
    assert mbtiles_rows(out) == {(1, 1, 1): b"north-east", (1, 1, 0): b"north-east"}
    assert {name: value for (name,), value in mbtiles_rows(out, "metadata").items()} == {
        "name": top.name,
        "format": "jpg",
        "minzoom": "1",
        "maxzoom": "1",
        "bounds": "0,-85.05112878,180,85.05112878",
    }
    before = read_tree(tmp_path)
    write_tree(top, {"1/1/0.png": b"again"})
    assert "same tile" in fails(federation, "get", top, out)
    assert read_tree(tmp_path) == before
