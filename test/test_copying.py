"""What a copy from site to site sends: compressed, only what changed, and nothing twice after a break."""

import os
import random
import re

import pytest

import rig
import tables
from rig import wait_until
from steps import KIB, MIB, contents_for, fill, make_directory
from tables import await_no_strays, objects, site_of
from test_watching import free_ports, get

DATA = contents_for("survey", 4 * MIB + 17)


class Metered(rig.Federation):
    """It has fault points, and counts the bytes that agents exchange."""

    def __init__(self, sites="ab"):
        super().__init__(sites, faults=True)
        self.port = free_ports(1 + len(sites))

    def up(self):
        return super().up("--metrics", str(self.port))

    def counted(self, site, direction):
        """The bytes that its agent has "sent" or "received" since it started."""
        _, text = get(self.port + 1 + self.sites.index(site), "/metrics")
        return float(re.search(rf"^atlas_{direction}_bytes_total (\S+)$", text, re.MULTILINE)[1])

    def traffic(self, site):
        return self.counted(site, "sent") + self.counted(site, "received")

    def put(self, path, data):
        self.ctl("put", "-", path, input=data, text=False)

    def replicas(self, path):
        return {each["site"]: each["disk"] for each in objects(self, path)}

    def partial_bytes(self, site):
        paths = self.site_root(site).glob("atlasfs-objects/partial/*")
        return sum(path.stat().st_blocks * 512 for path in paths)


@pytest.fixture
def fed():
    with Metered() as federation:
        federation.up().ctl("policy", "set", "/", "sites=a")
        yield federation


class Replicated:
    """A file with replicas on a and b, and the bytes that it should have."""

    def __init__(self, fed, data):
        self.fed, self.data = fed, bytearray(data)
        self.path = fed.mount().path / "f"
        fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
        self.path.write_bytes(data)
        fed.ctl("sync")

    def change(self, *writes, size=None):
        """Each write is an offset and bytes. Returns the site and the path of the stale replica."""
        before = self.fed.replicas("/f")
        with rig.opened(self.path, os.O_RDWR) as fd:
            for offset, data in writes:
                os.pwrite(fd, data, offset)
                self.data[offset : offset + len(data)] = data
            if size is not None:
                os.ftruncate(fd, size)
                self.data[size:] = b""
            os.fsync(fd)
            (stale,) = before.keys() - self.fed.replicas("/f").keys()
        return stale, before[stale]

    def settle(self):
        self.fed.ctl("sync")
        assert [disk.read_bytes() == self.data for disk in self.fed.replicas("/f").values()] == [True, True]

    def cost_of(self, *writes, **options):
        before = self.fed.traffic("a")
        self.change(*writes, **options)
        self.settle()
        return self.fed.traffic("a") - before


def test_text_is_compressed_and_random_bytes_do_not_grow(fed):
    for name, data, most in (("/text", tables.csv(tables.readings(10_000)), 0.5), ("/noise", DATA, 1.01)):
        fed.put(name, data)
        before = fed.traffic("b")
        fed.ctl("migrate", name, "--to", "b")
        assert fed.replicas(name)["b"].read_bytes() == data
        assert fed.traffic("b") - before < most * len(data)


def test_a_small_file_costs_few_bytes_beyond_its_own(fed):
    files = fill(make_directory(fed.mount()), 600, 100)
    before = fed.counted("b", "received")
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
    wait_until(lambda: len(objects(fed, "/d")) == 2 * len(files), 30, "the replicas")
    assert fed.counted("b", "received") - before < len(files) * 125
    for each in objects(fed, "/d"):
        assert each["disk"].read_bytes() == files[os.path.basename(each["file"])]


def test_only_what_has_changed_is_sent(fed):
    file = Replicated(fed, contents_for("large", 12_000_000))
    assert file.cost_of((len(file.data), b"\r\n")) < 50_000
    blocks = random.Random(0).sample(range(len(file.data) // (4 * KIB)), 30)
    writes = [(block * 4 * KIB, contents_for(block, 4 * KIB)) for block in blocks]
    assert 30 * 4 * KIB < file.cost_of(*writes) < 30 * 4 * KIB + 50_000
    assert file.cost_of((4 * KIB - 1, b"ab"), size=9 * MIB + 5) < 50_000
    await_no_strays(fed)


def test_holes_stay_holes_in_a_copy_that_has_a_basis(fed):
    file = Replicated(fed, DATA)
    before = fed.traffic("a")
    with rig.opened(file.path, os.O_RDWR) as fd:
        rig.fallocate(fd, 3, MIB, MIB)  # Punches a hole.
        os.pwrite(fd, b"island", 20 * MIB)
    file.data[MIB : 2 * MIB] = bytes(MIB)
    file.data += bytes(20 * MIB - len(DATA)) + b"island"
    file.settle()
    assert file.cost_of((20 * MIB, b"I")) < 50_000
    assert fed.traffic("a") - before < 100_000
    assert all(disk.stat().st_blocks * 512 < 4 * MIB for disk in fed.replicas("/f").values())


def test_a_damaged_replica_is_mended_by_the_block(fed):
    file = Replicated(fed, DATA)
    tables.rot(fed.replicas("/f")["b"])
    before = fed.traffic("a")
    fed.ctl("scrub", check=False)
    file.settle()
    assert 4 * KIB < fed.traffic("a") - before < 50_000


@pytest.mark.parametrize("harm", [tables.rot, lambda path: os.truncate(path, MIB)], ids=["rot", "truncation"])
def test_a_basis_that_changes_after_it_was_hashed_is_not_believed(fed, harm):
    file = Replicated(fed, DATA)
    (trace := fed.faults / "trace").touch()
    (hold := fed.faults / "copy.reuse.hold").touch()
    _, stale = file.change((len(DATA), b"more"))
    wait_until(lambda: "copy.reuse" in trace.read_text(), what="the copy to begin")
    harm(stale)
    hold.unlink()
    file.settle()
    assert fed.json("status")["incidents"] == []


@pytest.mark.parametrize("fault", ["crash", "error"])
def test_a_stale_replica_outlasts_a_break_at_any_step_of_its_replacement(fed, fault):
    fed.disturbed = True
    file = Replicated(fed, DATA)
    steps = ["opened", "reuse", "write", "received", "synced", "verified", "renamed"]
    for number, step in enumerate(["reuse", "renamed"] if fed.quick else steps):
        old = bytes(file.data)
        (hold := fed.faults / "move.switching.hold").touch()
        (armed := fed.faults / f"copy.{step}.{fault}").touch()
        site, stale = file.change((MIB + number, b"!"))
        pid = fed.pid(f"site-{site}")
        wait_until(lambda armed=armed: not armed.exists(), what=f"{step} to be reached")
        if fault == "crash":
            wait_until(lambda pid=pid: not rig.is_running(pid), what="the agent to die")
        assert stale.read_bytes() == old
        hold.unlink()
        fed.up()
        file.settle()
    await_no_strays(fed)


@pytest.mark.parametrize("victim", ["site-a", "site-b", "mdm"])
def test_a_broken_copy_is_taken_up_where_it_stopped(fed, victim):
    fed.disturbed = True
    fed.put("/f", data := contents_for("large", 12_000_000))
    fed.ctl("sync")
    (fed.faults / "export.read.slow").touch()
    migration = fed.spawn("atlasctl", "-f", fed.path, "migrate", "/f", "--to", "b")
    wait_until(lambda: fed.partial_bytes("b") > MIB, 30, "the copy to begin")
    fed.kill(victim)
    assert migration.wait() == 1
    (fed.faults / "export.read.slow").unlink()
    kept = fed.partial_bytes("b")
    before = fed.up().traffic("b")
    assert site_of(fed, "/f") == "a"
    fed.ctl("migrate", "/f", "--to", "b")
    assert fed.traffic("b") - before < len(data) - kept + 300 * KIB
    assert fed.replicas("/f")["b"].read_bytes() == data
    assert fed.partial_bytes("b") == 0


def test_a_busy_link_does_not_delay_an_idle_one():
    with Metered("abc") as fed:
        root = fed.up().mount().path
        fed.ctl("config", "repair_rate=20k")
        for name, data, target in (("busy", DATA, "b"), ("idle", b"news", "c")):
            (root / name).mkdir()
            fed.ctl("policy", "set", f"/{name}", "sites=a")
            fed.put(f"/{name}/f", data)
            fed.ctl("sync", f"/{name}")
            fed.ctl("policy", "set", f"/{name}", "replicas=2", f"sites=a,{target}")
            wait_until(lambda: fed.partial_bytes("b"), what="the long copy to begin")
        wait_until(lambda: set(fed.replicas("/idle/f")) == {"a", "c"}, 30, "the short copy")
        assert set(fed.replicas("/busy/f")) == {"a"}


def test_a_changed_file_goes_to_the_site_that_has_its_stale_replica():
    with Metered("abc") as fed:
        file = Replicated(fed.up(), DATA)
        for site in "ab":
            fed.ctl("site", "set", site, "link=1M")
        fed.ctl("policy", "unset", "/", "sites")
        assert file.cost_of((0, b"!")) < 50_000
        assert set(fed.replicas("/f")) == {"a", "b"}
