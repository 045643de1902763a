"""HDFS on the wire, against a mount and a brute-force scan. test/interop/ has Hadoop's own clients."""

import hashlib
import os
import random
import shutil
import signal

import pytest

import rasters
import rig
import tables
from gateways import ALICE, BLOCK, BOB, GUEST, SMALL_BLOCKS, Gateway, Place
from hdfs_client import (
    CHECKSUM,
    CREATE,
    OVERWRITE,
    Block,
    DataLink,
    Hdfs,
    HdfsError,
    crc32c,
    crcs,
    encode,
    packet,
    read_block,
    read_message,
    refusal,
)
from steps import contents_for, frozen
from tables import View, csv, readings, rows_of

DENIED = "AccessControlException"
ROWS = readings(4000)
NORTH = View(tables.bbox_term(-180, 0, 180, 90))


@pytest.fixture(scope="module")
def gateway(federation):
    return Gateway(federation, "--writable", *SMALL_BLOCKS)


@pytest.fixture
def hdfs(gateway):
    with Hdfs(gateway.hdfs, ALICE) as client:
        yield client


@pytest.fixture
def place(federation):
    return Place(federation)


@pytest.fixture
def table(federation):
    place = Place(federation, "layout=records")
    place.put("readings.csv", csv(ROWS))
    return place


def test_files_read_back_either_way_at_any_offset(gateway, hdfs, place):
    rng = random.Random(1)
    for size in (0, 1, 511, 512, 513, BLOCK, 2 * BLOCK + 700):
        ours, theirs = rng.randbytes(size), rng.randbytes(size)
        hdfs.write(place / f"ours{size}", ours)
        assert (place.disk / f"ours{size}").read_bytes() == ours
        assert hdfs.read(place.put(f"theirs{size}", theirs)) == theirs
    blocks = hdfs.blocks(place / f"theirs{size}")
    assert [(each.offset, each.size) for each in blocks] == [(0, BLOCK), (BLOCK, BLOCK), (2 * BLOCK, 700)]
    assert [each.id for each in hdfs.blocks(place / f"theirs{size}", BLOCK + 5, 10)] == [blocks[1].id]
    with DataLink(gateway.hdfs) as link:
        for _ in range(30):
            block = rng.choice(blocks)
            offset = rng.randrange(block.size)
            length = rng.randint(0, min(3000, block.size - offset))
            assert link.read(block, offset, length) == theirs[block.offset + offset :][:length]
        assert refusal(link.read, blocks[2], 600, 101) == "status 1"


@pytest.mark.parametrize("options", [(), ("--agent",)])
def test_a_block_of_many_packets_reads_back(federation, place, options):
    data = random.Random(1).randbytes((1 << 20) + 70_000)
    with Gateway(federation, *options) as gateway, Hdfs(gateway.hdfs, ALICE) as hdfs:
        (block,) = hdfs.blocks(place.put("file", data))
        assert read_block(block, 1000) == data[1000:]


def test_status_and_listing_say_what_the_mount_says(hdfs, place):
    odd = os.fsdecode(b"caf\xe9 a+b")
    place.put(odd, b"12345", 0o640)
    os.utime(place.disk / odd, ns=(0, 1_600_000_000_123_456_789))
    hdfs.mkdir(place / "d/e", 0o1770)
    status = hdfs.status(place / odd)
    assert (status.size, status.mode, status.mtime_ms) == (5, 0o640, 1_600_000_000_123)
    assert (status.file_id, status.owner) == ((place.disk / odd).stat().st_ino, (place.disk / odd).owner())
    assert [(each.name, each.is_directory) for each in hdfs.list(place.path)] == [(odd, False), ("d", True)]
    assert [each.name for each in hdfs.list(place / odd)] == [""]
    assert ((place.disk / "d/e").stat().st_mode, (place.disk / "d/e").owner()) == (0o41770, ALICE)
    for missing in ("no", "no/such", f"{odd}/_spark_metadata"):
        assert (hdfs.status(place / missing), hdfs.list(place / missing)) == (None, None)
    summary = hdfs.call("getContentSummary", place.path)(1)
    assert [summary[number] for number in (1, 2, 3)] == [5, 1, 3]
    space = os.statvfs(place.disk)
    assert hdfs.call("getFsStats")[1] == space.f_blocks * space.f_frsize


def test_a_long_listing_comes_in_pages_with_each_name_once(hdfs, place):
    names = [f"{number:04}" for number in range(5003)]
    for name in names:
        os.symlink("nowhere" if name > "0001" else ".", place.disk / name)
    assert [each.name for each in hdfs.list(place.path)] == names


@pytest.mark.parametrize("seed", range(2))
def test_random_changes_leave_what_they_leave_in_a_local_directory(hdfs, place, tmp_path, seed):
    rng = random.Random(seed)

    def succeeds(function, *args):
        try:
            return function(*args) is not False
        except (OSError, HdfsError):
            return False

    def move(source, target):
        target = target / source.name if target.is_dir() else target
        if not source.exists() or (target.exists() and target != source):
            raise FileExistsError
        source.rename(target)

    def write(path, data):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)

    def append(path, data):
        path.write_bytes(path.read_bytes() + data)

    for _ in range(80):
        one, other = ("/".join(rng.choices("abc", k=rng.randint(1, 3))) for _ in range(2))
        path, local, data = place / one, tmp_path / one, rng.randbytes(rng.randrange(900))
        theirs, ours = rng.choice(
            [
                ((local.mkdir, 0o755, True, True), (hdfs.mkdir, path)),
                ((write, local, data), (lambda p, d: hdfs.write(p, d, flags=CREATE | OVERWRITE), path, data)),
                ((append, local, data), (lambda p, d: hdfs.append(p).write(d).close(), path, data)),
                (
                    (move, local, tmp_path / other),
                    (lambda *paths: bool(hdfs.call("rename", *paths)[1]), path, place / other),
                ),
                (
                    (shutil.rmtree if local.is_dir() else os.unlink, local),
                    (lambda p: bool(hdfs.call("delete", p, True)[1]), path),
                ),
            ]
        )
        assert succeeds(*ours) == succeeds(*theirs), (theirs, one, other)
    local, mounted = (
        {each.relative_to(top): each.is_file() and each.read_bytes() for each in top.rglob("*")}
        for top in (tmp_path, place.disk)
    )
    assert local and mounted == local


def test_refusals_have_the_classes_that_hadoop_expects(gateway, hdfs, place):
    hdfs.write(place / "d/file", b"kept")
    hdfs.write(place / "other", b"other")
    assert refusal(hdfs.create, place / "d/file") == "FileAlreadyExistsException"
    assert refusal(hdfs.create, place / "d", CREATE | OVERWRITE) == "FileAlreadyExistsException"
    assert refusal(hdfs.create, place / "d/file/below") == "ParentNotDirectoryException"
    assert refusal(hdfs.create, place / "no/parent", parents=False) == "FileNotFoundException"
    assert refusal(hdfs.mkdir, place / "d/file") == "FileAlreadyExistsException"
    assert refusal(hdfs.blocks, place / "d") == refusal(hdfs.append, place / "no") == "FileNotFoundException"
    assert refusal(hdfs.call, "delete", place / "d", False) == "PathIsNotEmptyDirectoryException"
    assert (
        refusal(hdfs.call, "rename2", place / "other", place / "d/file", False)
        == "FileAlreadyExistsException"
    )
    for path in ("relative", place / "../x", place / "d/file\0x", place / ("n" * 256), "/a" * 1001):
        assert refusal(hdfs.create, path) == "IllegalArgumentException"
    assert not hdfs.call("delete", "/", True)[1]
    assert refusal(hdfs.call, "createSnapshot\nforged line") == "RpcNoSuchMethodException"
    assert "no call createSnapshot\\x0aforged line" in gateway.log
    assert (place.disk / "d/file").read_bytes() == b"kept"
    hdfs.call("rename2", place / "other", place / "d/file", True)
    hdfs.call("truncate", place / "d/file", 3, hdfs.name)
    assert (place.disk / "d/file").read_bytes() == b"oth"


def test_what_is_flushed_is_seen_at_once_and_a_file_has_one_writer(federation, gateway, hdfs, place):
    output = hdfs.create(place / "log")
    with output.add_block() as link, Gateway(federation, "--writable") as second:
        assert link.write(0, b"first") == 0
        assert (place.disk / "log").read_bytes() == hdfs.read(place / "log") == b"first"
        for address in (gateway.hdfs, second.hdfs):
            with Hdfs(address, ALICE) as rival:
                assert refusal(rival.append, place / "log") == "AlreadyBeingCreatedException"
                assert (
                    refusal(rival.call, "complete", "", rival.name, None, output.file_id)
                    == "LeaseExpiredException"
                )
        hdfs.call("rename", place / "log", place / "renamed")
        link.send(packet(0, -1, b""))
        assert read_message(link.take)[1] == 1, "a heartbeat is echoed"
        assert link.write(0, b"first, second") == 0
        output.end_block(link, 13)
    assert not hdfs.call("isFileClosed", place / "renamed")[1]
    output.close()
    hdfs.append(place / "renamed").write(b", third").close()
    assert (place.disk / "renamed").read_bytes() == b"first, second, third"


def test_damaged_or_missing_bytes_are_never_stored_or_taken_for_whole(hdfs, place):
    for name, offset, sums, status in (("damaged", 512, crcs(b"other"), 2), ("gap", 1024, None, 1)):
        output = hdfs.create(place / name)
        with output.add_block() as link:
            assert link.write(0, bytes(512)) == 0
            assert link.write(offset, b"wrong", sums=sums) == status
        output.last = {1: "atlasfs", 2: output.block.id, 3: 1, 4: offset + 5}
        assert refusal(output.close) == "IOException"
        assert (place.disk / name).read_bytes() == bytes(512)


def test_a_closed_file_survives_the_gateways_crash(fed, mnt):
    place = Place(fed)
    files = {"small": b"small", "large": contents_for("large", 3 * BLOCK)}
    with Gateway(fed, "--writable", "--agent") as doomed, Hdfs(doomed.hdfs, ALICE) as hdfs:
        for name, data in files.items():
            hdfs.write(place / f"new/{name}", data)
        hdfs.call("rename", place / "new", place / "done")
        doomed.process.send_signal(signal.SIGKILL)
    assert {each.name: each.read_bytes() for each in (place.disk / "done").iterdir()} == files


def test_a_writer_rides_out_a_restart_of_the_manager(fed, mnt):
    place = Place(fed)
    with Hdfs(Gateway(fed, "--writable").hdfs, ALICE) as hdfs:
        output = hdfs.create(place / "file").write(b"before")
        fed.kill("mdm")
        fed.up()
        output.write(b", after").close()
    assert (place.disk / "file").read_bytes() == b"before, after"


def test_checksums_are_hadoops(gateway, hdfs, place):
    data = contents_for("sums", BLOCK + 1000)
    last = hdfs.blocks(place.put("file", data))[1]
    with DataLink(gateway.hdfs) as link:
        digest = link.ask(CHECKSUM, {1: last.subject})(3)
        assert (digest[1], digest[2], digest[3]) == (512, 2, hashlib.md5(crcs(data[BLOCK:])).digest())
        assert link.ask(CHECKSUM, {1: last.subject, 2: {1: 2}})(3)[3] == crc32c(data[BLOCK:])


def test_a_reader_goes_on_through_a_rename_and_never_gets_another_file(federation, hdfs, place):
    (block,) = hdfs.blocks(place.put("file", b"old bytes"))
    with Gateway(federation) as other:
        block.addresses.append(other.hdfs)
        assert read_block(block, node=1) == b"old bytes"
        (place.disk / "file").rename(place.disk / "moved")
        place.put("file", b"new bytes")
        assert read_block(block) == b"old bytes"
        with pytest.raises(HdfsError, match="has changed"):
            read_block(block, node=1)


def test_a_forged_ticket_opens_nothing(hdfs, place):
    (block,) = hdfs.blocks(place.put("open", b"open"))
    secret = place.put("closed/secret", b"secret")
    inode = (place.disk / "closed/secret").stat().st_ino.to_bytes(8, "little")
    (place.disk / "closed").chmod(0o700)
    for path, cause in ((secret, "Permission denied"), (place / "open", "has changed")):
        ticket = encode({1: "root", 2: path, 4: 0, 5: 6, 6: 2**62}) + b"\x19" + inode
        block.token = {1: ticket, 2: bytes(32), 3: "", 4: ""}
        with pytest.raises(HdfsError, match=cause):
            read_block(block)


def test_random_views_equal_a_scan(federation, hdfs, table):
    rng = random.Random(2)
    federation.ctl("sync", table.disk)
    for view in [NORTH, *(tables.random_view(rng, ROWS) for _ in range(6))]:
        found = hdfs.read(table / view.name)
        assert rows_of(found) == view.scan(ROWS), view.name
        assert found == (table.disk / view.name).read_bytes()
        assert hdfs.status(table / view.name).size == len(found)


def test_views_are_paths_in_every_spelling_and_are_read_only(hdfs, table):
    late = tables.START + 30 * 86400
    expected = sorted(row.line for row in ROWS if row.time > late and row.lat >= 0 and row.lon < 0)
    terms = f"bbox=-180_0_-0.00001_90&timestamp>{late}"
    long = "&".join([terms] * 8)
    for path in (
        table / f"+{terms}.csv",
        table / f"readings.csv+{terms}",
        f"{table.path}+{terms}",
        table / f"+{long}.csv",
    ):
        assert rows_of(hdfs.read(path)) == expected, path
    view = table / NORTH.name
    (listed,) = hdfs.call("getListing", view, "", True)(1)(1).each(12)[:1]
    assert [Block(each).id for each in listed.each(2)] == [each.id for each in hdfs.blocks(view)]
    assert hdfs.status(f"{view}/_spark_metadata") is hdfs.status(table / "a+b=c.csv") is None
    assert (
        refusal(hdfs.create, view, CREATE | OVERWRITE) == refusal(hdfs.call, "delete", view, True) == DENIED
    )
    with pytest.raises(HdfsError, match="bbox"):
        hdfs.status(table / "+bbox=1_2.csv")


def test_temporary_files_join_a_view_when_they_are_renamed(hdfs, table):
    more = readings(50, seed=5)
    hdfs.write(table / "more.csv._COPYING_", csv(more))
    hdfs.write(table / "_temporary/0/part.csv", csv(more))
    before = hdfs.blocks(table / NORTH.name)
    hdfs.call("rename", table / "more.csv._COPYING_", table / "more.csv")
    assert rows_of(hdfs.read(table / NORTH.name)) == NORTH.scan(ROWS + more)
    assert rows_of(b"".join(map(read_block, before))) == NORTH.scan(ROWS), "an open view stays as it was"


def test_a_gateway_beside_a_site_makes_its_blocks_of_a_view_from_that_site_alone(federation):
    place, rows = Place(federation, "layout=records"), {site: readings(3000, ord(site)) for site in "ab"}
    for site, own in rows.items():
        place.put(f"{site}.csv", csv(own))
        federation.ctl("migrate", place / f"{site}.csv", "--to", site)
    federation.ctl("sync", place.disk)
    for site in rows:
        federation.ctl("migrate", place / f"{site}.csv", "--to", site)
    whole = (place.disk / "+.csv").read_bytes()
    with Gateway(federation, host="127.0.0.2") as beside:
        peer = "b={}:{}".format(*beside.hdfs)
        with Gateway(federation, "--peer", peer, *SMALL_BLOCKS) as main, Hdfs(main.hdfs, ALICE) as hdfs:
            blocks = hdfs.blocks(place / "+.csv")
            assert [each.hosts[0] for each in hdfs.blocks(place / "b.csv")] == ["127.0.0.2"] * 3
            assert (blocks[0].sites, blocks[0].addresses) == (["a"], [main.hdfs])
            assert blocks[-1].addresses == [beside.hdfs, main.hdfs] and set(blocks[-1].hosts) == {"127.0.0.2"}
            with frozen(federation.pid("site-a")):
                for block in blocks[-2:]:
                    assert read_block(block) == whole[block.offset :][: block.size]
            for block in blocks:
                block.addresses = [beside.hdfs]
            assert b"".join(map(read_block, blocks)) == whole


def test_a_slow_call_does_not_hold_up_the_others_on_its_connection(federation, hdfs, table):
    federation.ctl("sync", table.disk)
    with frozen(*(federation.pid(f"site-{site}") for site in federation.sites)):
        slow = hdfs.start("getFileInfo", {1: table / NORTH.name})
        assert hdfs.status(table / "readings.csv").size == len(csv(ROWS))
    assert hdfs.finish()[0] == slow


def test_storage_policies_set_layouts_and_setrep_raises_replicas(federation, hdfs, place):
    policies = {each[2].decode(): each[1] for each in hdfs.call("getStoragePolicies").each(1)}
    hdfs.write(place / "t.csv", b"north,east,when\n10,20,2020-01-01\n-10,20,2020-01-01\n")
    hdfs.call("setStoragePolicy", place.path, "Records+lat=north+lon=east")
    assert os.getxattr(place.disk, "user.atlas.layout") == b"records"
    assert hdfs.status(place / "t.csv").policy == policies["RECORDS"]
    assert hdfs.read(place / "+bbox=0_0_30_30.csv") == b"north,east,when\n10,20,2020-01-01\n"
    for name in ("COLD", "", "RECORDS+quota=none"):
        assert refusal(hdfs.call, "setStoragePolicy", place.path, name) == "IllegalArgumentException"
    hdfs.call("unsetStoragePolicy", place.path)
    assert hdfs.call("getStoragePolicy", place.path)(1)[2] == b"PLAIN"

    assert hdfs.call("setReplication", place / "t.csv", 2)[1]
    federation.ctl("sync", place.disk)
    holders = sorted(each["site"] for each in tables.objects(federation, place / "t.csv", "file"))
    assert sorted(hdfs.blocks(place / "t.csv")[0].sites) == holders and len(holders) == 2
    assert refusal(hdfs.call, "setReplication", place / "t.csv", 1) == "IllegalArgumentException"
    assert hdfs.status(place / "t.csv").replication == 2


def test_permissions_apply_and_nobody_is_root(gateway, hdfs, place):
    hdfs.write(place / "private", b"private", mode=0o600)
    hdfs.write(place / "tree/closed/file", b"file")
    hdfs.call("setPermission", place / "tree", {1: 0o6777})
    assert (place.disk / "tree").stat().st_mode == 0o40777
    hdfs.mkdir(place / "sticky", 0o1777)
    hdfs.write(place / "sticky/alices", b"alices", mode=0o666)
    hdfs.write(place / "tree/loose", b"loose")
    hdfs.mkdir(place / "hidden", 0o700)
    for name, owner in ((BOB, BOB), ("root", GUEST), ("no such user", GUEST)):
        with Hdfs(gateway.hdfs, name) as other:
            attempts = [
                (other.read, place / "private"),
                (other.append, place / "tree/loose"),
                (other.create, place / "tree/loose", CREATE | OVERWRITE),
                (other.create, place / "tree/closed/new"),
                (other.list, place / "hidden"),
                (other.status, place / "hidden/anything"),
                (other.call, "delete", place / "tree", True),
                (other.call, "delete", place / "sticky/alices", False),
                (other.call, "rename", place / "sticky/alices", place / "taken"),
                (other.call, "setPermission", place / "private", {1: 0o777}),
                (other.call, "setTimes", place / "private", 0, 0),
                (other.call, "setStoragePolicy", place / "tree/closed", "PACKED"),
                (other.call, "setReplication", place / "tree/closed/file", 2),
                (other.call, "truncate", place / "private", 0, other.name),
            ]
            assert [refusal(*attempt) for attempt in attempts] == [DENIED] * len(attempts)
            other.write(place / name, b"")
            assert (place.disk / name).owner() == owner
    assert (place.disk / "tree/loose").exists(), "a removal that is refused removes nothing"
    assert refusal(hdfs.call, "setOwner", place / "private", "root") == DENIED
    assert refusal(hdfs.call, "setOwner", place / "private", None, "root") == DENIED


def test_a_view_needs_the_right_to_read_its_files(hdfs, table):
    table.put("secret.csv", csv(readings(20, seed=9)), 0o600)
    assert refusal(hdfs.read, table / "+.csv") == DENIED
    assert rows_of(hdfs.read(table / "+partial.csv")) == sorted(row.line for row in ROWS)


def test_a_silent_writer_loses_its_lease_and_keeps_its_bytes(federation, place):
    with Gateway(federation, "--writable", "--idle", 1) as hasty:
        with Hdfs(hasty.hdfs, ALICE) as hdfs:
            output = hdfs.create(place / "file").write(b"kept")
        rig.wait_until(lambda: "had left open" in hasty.log, what="the lease to run out")
        with Hdfs(hasty.hdfs, ALICE) as later:
            assert (
                refusal(later.call, "complete", "", hdfs.name, None, output.file_id)
                == "LeaseExpiredException"
            )
            later.append(place / "file").write(b", and more").close()
    assert (place.disk / "file").read_bytes() == b"kept, and more"


def test_windows_of_rasters_are_paths_on_both_ports(federation):
    place, pixels = Place(federation, "layout=raster"), rasters.noise((2, 400, 500))
    rasters.write_scene(place.disk / "a.tif", pixels)
    federation.ctl("raster", "create", "--like", place / "a.tif", place / "canvas.tif")
    federation.ctl("sync", place.disk)
    with Gateway(federation) as gateway, Hdfs(gateway.hdfs, ALICE) as hdfs:
        for name in ("a.tif+scale=1.npy", "canvas.tif+window=1_2_400_390.tif"):
            expected = (place.disk / name).read_bytes()
            assert hdfs.read(place / name) == gateway.get(place / name).body == expected
            assert gateway.get(place / name, Range="bytes=70000-500000").body == expected[70000:500001]
        assert gateway.get(place / "a.tif+bands=3").status == 400
