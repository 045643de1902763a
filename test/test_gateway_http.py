"""Plain HTTP and WebHDFS, against a mount and a brute-force scan."""

import contextlib
import gzip
import hashlib
import http.client
import math
import os
import random
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

import rig
import tables
from gateways import ALICE, BLOCK, BOB, SMALL_BLOCKS, Gateway, Place, Reply
from hdfs_client import crcs
from packs import pyramid, write_tree
from steps import contents_for, frozen
from tables import csv, readings, rows_of

ROWS = readings(6000)


@pytest.fixture(scope="module")
def gateway(federation):
    return Gateway(federation, "--writable", *SMALL_BLOCKS)


@pytest.fixture
def place(federation):
    return Place(federation)


def test_random_ranges_are_those_bytes_on_one_connection(gateway, place):
    rng = random.Random(1)
    data = rng.randbytes(700_000)
    path = place.put("file.bin", data)
    with contextlib.closing(gateway.connect()) as connection:
        connection.connect()
        first_socket = connection.sock
        for _ in range(60):
            start, end = sorted(rng.randrange(len(data) + 1000) for _ in range(2))
            start = min(start, len(data) - 1)
            text, part = rng.choice(
                [
                    (f"{start}-{end}", data[start : end + 1]),
                    (f"{start}-", data[start:]),
                    (f"-{end}", data[-end:]),
                ]
            )
            connection.request("GET", path, headers={"Range": f"bytes={text}"})
            reply = Reply(connection.getresponse())
            at = len(data) - len(part) if text.startswith("-") else start
            assert (reply.status, reply.body) == (206, part), text
            assert reply.headers["Content-Range"] == f"bytes {at}-{at + len(part) - 1}/{len(data)}"
        assert connection.sock is first_socket
    beyond = gateway.get(path, Range=f"bytes={len(data)}-")
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{len(data)}")
    for ignored in ("bytes=5-1", "bytes=0-1,5-6", "lines=1-2", "bytes=", "bytes=-"):
        assert gateway.get(path, Range=ignored).body == data
    head = gateway.request(path, "HEAD")
    assert (head.body, int(head.headers["Content-Length"])) == (b"", len(data))
    assert gateway.get(place.put("empty", b"")).body == b""


def test_a_tag_changes_with_the_bytes_and_not_with_their_site(federation, gateway, place):
    path = place.put("file", b"one")
    tag = gateway.get(path).headers["ETag"]
    federation.ctl("migrate", path, "--to", "b" if tables.site_of(federation, path) == "a" else "a")
    assert gateway.get(path, If_None_Match=f'"other", W/{tag}').status == 304
    assert gateway.get(path, Range="bytes=1-", If_Range=tag, If_Match=tag).body == b"ne"
    before = (place.disk / "file").stat()
    (place.disk / "file").write_bytes(b"two")
    os.utime(place.disk / "file", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert gateway.get(path, If_None_Match=tag).body == b"two"
    assert gateway.get(path, Range="bytes=1-", If_Range=tag).body == b"two"
    assert gateway.get(path, If_Match=tag).status == 412
    (place.disk / "file").unlink()
    assert gateway.get(path).status == 404


def test_views_equal_a_scan_compressed_or_not(federation, gateway):
    rng, place = random.Random(3), Place(federation, "layout=records")
    place.put("readings.csv", csv(ROWS))
    for view in (tables.random_view(rng, ROWS) for _ in range(8)):
        assert rows_of(gateway.get(place / view.name).body) == view.scan(ROWS), view.name
    plain, packed = (gateway.get(place / "+.csv", Accept_Encoding=each) for each in ("gzip;q=0", "br, gzip"))
    assert gzip.decompress(packed.body) == plain.body == (place.disk / "+.csv").read_bytes()
    assert len(packed.body) < len(plain.body) / 2 and packed.headers["ETag"] != plain.headers["ETag"]
    assert (
        gateway.get(place / "+.csv", Accept_Encoding="gzip", If_None_Match=packed.headers["ETag"]).status
        == 304
    )
    assert gateway.get(place / "+.csv", Accept_Encoding="gzip", Range="bytes=3-6").body == b"time"
    assert len(gateway.get(place / "+geohash=9.geojson").json["features"]) == len(
        tables.View(tables.cell_term("9")).scan(ROWS)
    )
    assert gateway.get(place / "readings.csv+lat>0.5").headers["Content-Type"] == "text/csv"
    place.put("more.csv", csv(readings(1, seed=4)))
    assert gateway.get(place / "+.csv", If_None_Match=plain.headers["ETag"]).status == 200
    malformed = gateway.get(place / "+bbox=1,2.csv")
    assert malformed.status == 400 and "bbox" in malformed.json["error"]


def test_real_files_give_the_published_answers(federation, gateway, shared_data):
    place, name = Place(federation, "layout=records"), "usgs_earthquakes.csv"
    place.put(name, (shared_data / "records" / name).read_bytes())
    for view, expected in tables.published_answers(shared_data, name).items():
        assert tables.digest(gateway.get(place / view).body) == expected, view


def test_listings_page_through_every_name_and_link_to_it(gateway, place):
    names = ["a b", "a+b", "100%", "<script>", "new\nline", "né", "q?x#y", os.fsdecode(b"\xff")]
    for name in names:
        place.put(name, os.fsencode(name))
    entries, target = [], f"{place.path}?limit=3"
    while target:
        page = gateway.request(target).json
        entries, target = entries + page["entries"], page["next"]
    assert [gateway.request(each["href"]).body for each in entries] == sorted(map(os.fsencode, names))
    assert {each["name"] for each in entries} == {*names[:-1], "\\xff"}
    assert [(each["type"], each["size"], each["mode"]) for each in entries[:1]] == [("file", 4, "644")]
    assert gateway.request(place / "a+b").body == b"a+b"
    assert gateway.request(f"{place.path}?limit=0").status == 400


def test_no_path_or_link_leads_out_or_past_a_permission(gateway, place):
    place.put("d/file", b"file")
    place.put("closed/file", b"secret")
    (place.disk / "closed").chmod(0o700)
    links = {
        "near": "d/../d/file",
        "far": "/etc/passwd",
        "up": "../../etc/passwd",
        "loop": "loop",
        "sly": "closed/file",
    }
    for name, target in links.items():
        os.symlink(target, place.disk / name)
    os.mkfifo(place.disk / "pipe")
    place.put("private", b"secret", 0o600)
    expected = {
        200: ["near"],
        400: ["pipe", "d/../d/file", "d/%2e%2e/d/file", "d/file%00.png", "%zz"],
        403: ["sly", "private", "closed"],
        404: ["far", "up", "loop", "d/file/x"],
        414: ["x/" * 1001],
    }
    for status, names in expected.items():
        assert [gateway.request(place / name).status for name in names] == [status] * len(names), names
    assert gateway.request(place / "private", "HEAD").status == 403
    assert gateway.request(place / "d/file", "PUT", b"x").status == 405


def test_stored_pages_never_run_in_the_gateways_origin(gateway, place):
    script = b"<script>fetch('/')</script>"
    for name in ("a.html", "a.HTM", "a.svg", "a.xhtml", "a.xml", "a.js", "a"):
        headers = gateway.get(place.put(name, script)).headers
        assert (headers["Content-Security-Policy"], headers["X-Content-Type-Options"]) == (
            "sandbox",
            "nosniff",
        )
        assert "html" not in headers["Content-Type"] and "script" not in headers["Content-Type"]
    missing = gateway.request(place / quote("<b>\r\nSet-Cookie: x"))
    assert missing.headers["Content-Type"] == "application/json" and "Set-Cookie" not in missing.headers


@pytest.mark.parametrize("scheme", ["xyz", "tms"])
def test_tiles_and_their_tilejson(federation, gateway, scheme):
    place = Place(federation, "layout=tiles", f"scheme={scheme}")
    tiles = write_tree(place.disk, pyramid(3, [4, 5], [2, 3]) | pyramid(4, range(8, 12), range(4, 8)))
    federation.ctl("sync", place.disk)
    found = gateway.get(place / "tiles.json").json
    edge = math.degrees(math.atan(math.sinh(math.pi / 2)))
    assert (found["tilejson"], found["scheme"], found["minzoom"], found["maxzoom"]) == ("3.0.0", scheme, 3, 4)
    assert found["bounds"] == pytest.approx(
        [0, 0, 90, edge] if scheme == "xyz" else [0, -edge, 90, 0], abs=1e-6
    )
    assert found["tiles"] == [f"{gateway.url}{place.path}/{{z}}/{{x}}/{{y}}.png"]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda name: gateway.get(place / name).body, tiles)) == list(tiles.values())
    for site in "ab":
        federation.ctl("migrate", place.disk, "--to", site)
        assert {name: gateway.get(place / name).body for name in tiles} == tiles
    for closed in (place.disk / "3/4", place.disk / "3/4/2.png"):
        closed.chmod(0o700)
        assert gateway.get(place / "3/4/2.png").status == 403
        closed.chmod(0o755)
        assert gateway.get(place / "3/4/2.png", Range="bytes=5-").body == tiles["3/4/2.png"][5:]
    old = gateway.get(place / "4/8/4.png")
    place.put("4/8/4.png", b"new")
    assert (old.headers["Content-Type"], gateway.get(place / "4/8/4.png").body) == ("image/png", b"new")
    assert gateway.get(place / "4/8/4.png+version=2.png").body == old.body
    assert gateway.get(place / "4/0/0.png").status == gateway.get(place / "4/tiles.json").status == 404


def test_vector_tiles_from_mbtiles_keep_their_metadata_and_encoding(federation, gateway, tmp_path):
    place, tile = Place(federation, "layout=tiles"), gzip.compress(b"a tile")
    metadata = {
        "name": "Roads",
        "format": "pbf",
        "bounds": "1,2,3,4",
        "json": '{"vector_layers": [{"id": "r"}]}',
    }
    with contextlib.closing(sqlite3.connect(tmp_path / "roads.mbtiles")) as db, db:
        db.execute("CREATE TABLE metadata (name text, value text)")
        db.execute("CREATE TABLE tiles (zoom_level int, tile_column int, tile_row int, tile_data blob)")
        db.executemany("INSERT INTO metadata VALUES (?, ?)", metadata.items())
        db.execute("INSERT INTO tiles VALUES (0, 0, 0, ?)", [tile])
    federation.ctl("put", tmp_path / "roads.mbtiles", place / "roads")
    found = gateway.get(place / "roads/tiles.json").json
    assert (found["name"], found["bounds"], found["vector_layers"]) == ("Roads", [1, 2, 3, 4], [{"id": "r"}])
    reply = gateway.get(place / "roads/0/0/0.pbf", Accept_Encoding="gzip")
    assert (reply.headers["Content-Encoding"], reply.body) == ("gzip", tile)


def test_a_file_that_shrinks_breaks_the_reply_instead_of_ending_it(gateway, place):
    path = place.put("file.csv", os.urandom(1 << 20) * 48)
    with contextlib.closing(gateway.connect()) as connection:
        connection.request("GET", path, headers={"Accept-Encoding": "gzip"})
        response = connection.getresponse()
        os.truncate(place.disk / "file.csv", 0)
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            response.read()


def test_an_outage_is_not_a_missing_file(fed):
    fed.mount()
    place = Place(fed, "sites=a")
    path = place.put("file", b"data")
    fed.ctl("sync")
    gateway = Gateway(fed, "--agent")
    fed.kill("site-a")
    reply = gateway.get(path)
    assert reply.status == 503 and path in reply.json["error"]
    assert [each["name"] for each in gateway.get(place.path).json["entries"]] == ["file"]


def test_a_stuck_site_stalls_only_its_own_files(federation):
    paths = {site: Place(federation, f"sites={site}").put("file", site.encode()) for site in "ab"}
    federation.ctl("sync")
    with Gateway(federation, "--agent") as gateway, contextlib.ExitStack() as stack:
        waiting = [stack.enter_context(contextlib.closing(gateway.connect())) for _ in range(20)]
        with frozen(federation.pid("site-a")):
            for connection in waiting:
                connection.request("GET", paths["a"])
            assert [gateway.get(paths["b"]).body for _ in range(10)] == [b"b"] * 10
        assert {connection.getresponse().read() for connection in waiting} == {b"a"}


def test_webhdfs_does_what_the_mount_then_shows(gateway, place):
    call, path, data = gateway.webhdfs, place / "d/a+b &c", contents_for("web", 2 * BLOCK + 10)
    assert call("PUT", path, "CREATE", iter([data[:70_000], data[70_000:-3]]), permission="640").status == 201
    assert call("POST", path, "APPEND", data[-3:] + b"cut").status == 200
    assert call("POST", path, "TRUNCATE", newlength=len(data)).json == {"boolean": True}
    assert call("GET", path, "OPEN").body == data
    assert call("GET", path, "open", offset=BLOCK, length=5).body == data[BLOCK:][:5]
    sums = b"".join(hashlib.md5(crcs(data[at : at + BLOCK])).digest() for at in range(0, len(data), BLOCK))
    checksum = call("GET", path, "GETFILECHECKSUM").json["FileChecksum"]
    assert checksum["algorithm"] == "MD5-of-128MD5-of-512CRC32C"
    assert checksum["bytes"].endswith(hashlib.md5(sums.ljust(64, b"\0")).hexdigest())

    assert (
        call("PUT", place / "e", "MKDIRS").json == call("PUT", path, "RENAME", destination=place / "e").json
    )
    moved, disk = place / "e/a+b &c", place.disk / "e/a+b &c"
    call("PUT", moved, "SETPERMISSION", permission="604")
    call("PUT", moved, "SETTIMES", modificationtime=1_500_000_000_000)
    assert (disk.read_bytes(), disk.stat().st_mode, disk.stat().st_mtime) == (data, 0o100604, 1.5e9)
    (listed,) = call("GET", place / "e", "LISTSTATUS").json["FileStatuses"]["FileStatus"]
    assert listed == call("GET", moved, "GETFILESTATUS").json["FileStatus"] | {"pathSuffix": disk.name}
    assert (listed["length"], listed["owner"], listed["permission"]) == (len(data), ALICE, "604")
    batch = call("GET", place.path, "LISTSTATUS_BATCH", startAfter="d").json["DirectoryListing"]
    assert [each["pathSuffix"] for each in batch["partialListing"]["FileStatuses"]["FileStatus"]] == ["e"]
    summary = call("GET", place.path, "GETCONTENTSUMMARY").json["ContentSummary"]
    assert (summary["length"], summary["fileCount"], summary["directoryCount"]) == (len(data), 1, 3)
    assert [call("DELETE", place / "e", "DELETE", recursive="true").json["boolean"] for _ in "12"] == [
        True,
        False,
    ]
    assert os.listdir(place.disk) == ["d"]


def test_webhdfs_refusals_name_their_cause(gateway, place):
    call, path = gateway.webhdfs, place / "d/file"
    call("PUT", path, "CREATE", b"kept", permission="600")
    assert call("PUT", path, "CREATE", bytes(3 << 20)).exception == (403, "FileAlreadyExistsException")
    assert call("GET", place / "no", "GETFILESTATUS").exception == (404, "FileNotFoundException")
    assert call("DELETE", place / "d", "DELETE").exception == (403, "PathIsNotEmptyDirectoryException")
    for user in (BOB, "root"):
        assert call("GET", path, "OPEN", user=user).exception == (403, "AccessControlException")
    for method, op, parameters in (
        ("GET", "DELETE", {}),
        ("GET", "NOSUCH", {}),
        ("GET", "OPEN", {"offset": 5}),
        ("GET", "OPEN", {"length": "1e3"}),
        ("PUT", "CREATE", {"overwrite": "yes"}),
        ("PUT", "SETPERMISSION", {"permission": "4755"}),
        ("PUT", "RENAME", {"destination": "relative"}),
        ("POST", "TRUNCATE", {}),
    ):
        assert call(method, path, op, **parameters).exception == (400, "IllegalArgumentException"), op
    assert call("GET", path, "OPEN").body == b"kept"


def test_an_upload_that_breaks_off_leaves_the_old_file(gateway, place):
    path = place.put("file", b"old", 0o666)
    target = f"/webhdfs/v1{path}?op=CREATE&overwrite=true&data=true"
    head = f"PUT {target} HTTP/1.1\r\nContent-Length: 9000000\r\n\r\n"
    with socket.create_connection(gateway.http, 30 * rig.TIME_SCALE) as link:
        link.sendall(head.encode() + bytes(8_000_000))
        assert (place.disk / "file").read_bytes() == b"old"
        link.shutdown(socket.SHUT_WR)
        assert link.recv(100) == b""
    assert {each.name: each.read_bytes() for each in place.disk.iterdir()} == {"file": b"old"}
    assert gateway.webhdfs("PUT", path, "CREATE", b"new", overwrite="true").status == 201
    assert (place.disk / "file").read_bytes() == b"new"


def test_an_upload_past_a_quota_fails_and_leaves_nothing(federation, gateway):
    place = Place(federation, "quota=1M")
    assert gateway.webhdfs("PUT", place / "file", "CREATE", bytes(3 << 20)).exception == (
        403,
        "DSQuotaExceededException",
    )
    assert not os.listdir(place.disk)
