"""Placing and reading by the writer's own links, with a slow uplink between a hut and head office."""

import json
import random
import shutil
import time

import pytest

import rig
from hosts import Switch
from link import linked_hosts
from stations import Station

pytestmark = pytest.mark.root

UPLINK_MBIT = 2
UPLINK_RATE = UPLINK_MBIT * 1e6 / 8
ROUND_TRIP_MS = 50
SURVEY = random.Random(0).randbytes(5_000_000)
SAMPLE = SURVEY[:600_000]

# Each agent runs in its site's directory, so only a process that runs there too can open it.
PRIVATE_ROOT = "/proc/self/cwd"


class Offices:
    """Head office has the manager and the site hq, whose disk is the faster. The hut has the site hut."""

    def __init__(self, link, fed):
        self.link, self.fed = link, fed
        link.shape(ROUND_TRIP_MS, UPLINK_MBIT)
        with link.server.entered():
            fed.up("--listen", link.server.address)
        for name, host in (("hq", link.server), ("hut", link.client)):
            (root := fed.site_root(name)).mkdir(parents=True)
            agent = [rig.BIN / "atlas-site", "--join", self.invite("site", name), "--root", PRIVATE_ROOT]
            with host.entered():
                fed.spawn(shutil.which("env"), "--chdir", root, *agent)
        self.credentials = self.invite("client", "writer")
        rig.wait_until(self.are_timed, 60, "the sites to time their links")
        self.json("site", "set", "hq", "storage=500M")
        self.json("site", "set", "hut", "storage=20M")

    def json(self, *args):
        with self.link.server.entered():
            return json.loads(self.fed.ctl("--json", *args).stdout or "null")

    def invite(self, role, name):
        with self.link.server.entered():
            self.fed.ctl("invite", "--role", role, name, "-o", credentials := self.fed.dir / f"{name}.conf")
        return credentials

    def are_timed(self):
        return (
            sum(site["state"] == "up" and site["link_bandwidth"] > 0 for site in self.json("status")["sites"])
            == 2
        )

    def ctl_at_hut(self, *args):
        command = ["--chdir", self.fed.site_root("hut"), rig.BIN / "atlasctl", "-f", self.credentials, *args]
        with self.link.client.entered():
            return rig.run(shutil.which("env"), *command).stdout

    def mount_at_hut(self, name, options):
        with self.link.client.entered():
            return self.fed.mount(name, options, self.credentials).path

    def sites_of(self, path):
        return {each["site"] for each in self.json("where", path)["objects"]}

    def await_link(self, name, site, origin):
        def find():
            time.sleep(0.1)
            rows = self.json("links")["links"]
            return [row for row in rows if (row["name"], row["site"], row["origin"]) == (name, site, origin)]

        return rig.wait_until(find, 30, f"the link from {name} to {site}, by {origin}")[0]

    def uplink_bytes(self):
        return sum(self.link.client.traffic())


@pytest.fixture
def offices():
    with linked_hosts() as link, rig.Federation(sites=()) as fed:
        yield Offices(link, fed)


def test_files_stay_beside_their_writer_unless_an_admin_says_otherwise(offices):
    mount = offices.mount_at_hut("beside", f"site.hut={offices.fed.site_root('hut')}")
    before = offices.uplink_bytes()
    # The manager places the first, and the mount places those in a directory that it has made.
    (mount / "first").write_bytes(SURVEY)
    (mount / "made").mkdir()
    for number in range(8):
        (mount / "made" / str(number)).write_bytes(SURVEY)
    (source := offices.fed.dir / "survey").write_bytes(SURVEY)
    offices.ctl_at_hut("put", source, "/put")
    assert offices.sites_of("/") == {"hut"}
    assert offices.uplink_bytes() - before < len(SURVEY) / 4

    here = json.loads(offices.ctl_at_hut("--json", "explain"))
    hq, hut = here["sites"]
    assert (here["chosen"], hut["link_origin"], hut["link_rate"], hut["transfer_seconds"]) == (
        "hut",
        "local",
        None,
        0,
    )
    assert (hut["storage_origin"], hut["free_origin"], hq["link_origin"]) == ("set", "measured", "probed")
    assert hq["link_rate"] < 8 * UPLINK_RATE
    assert hq["round_trip_seconds"] >= ROUND_TRIP_MS / 1000
    assert "(probed)" in offices.ctl_at_hut("explain")
    assert offices.json("explain")["chosen"] == "hq"
    offices.await_link("writer", "hut", "local")

    offices.json("site", "set", "hut", "link=1K")
    for name in ("late", "made/late"):
        (mount / name).write_bytes(b"reading")
        assert offices.sites_of(f"/{name}") == {"hq"}


def test_links_are_learned_from_probes_and_transfers(offices):
    # By their links to the manager, hq is far the better site for this mount too.
    mount = offices.mount_at_hut("nearby", "access=agent")
    (mount / "first").write_bytes(b"reading")
    offices.await_link("writer", "hq", "probed")
    (mount / "second").write_bytes(SAMPLE)
    (mount / "made").mkdir()
    (mount / "made/third").write_bytes(SAMPLE)
    assert offices.sites_of("/second") == offices.sites_of("/made") == {"hut"}
    assert offices.await_link("writer", "hut", "transfers")["send_rate"] > 8 * UPLINK_RATE

    offices.json("policy", "set", "/made", "replicas=2")
    copy = offices.await_link("hq", "hut", "transfers")
    assert copy["receive_rate"] < 4 * UPLINK_RATE
    assert copy["round_trip_seconds"] >= ROUND_TRIP_MS / 1000
    assert "site hq" in offices.ctl_at_hut("links")
    rig.wait_until(lambda: offices.sites_of("/made") == {"hq", "hut"}, 30, "the second replica")
    before = offices.uplink_bytes()
    assert (mount / "made/third").read_bytes() == SAMPLE
    assert offices.uplink_bytes() - before < len(SAMPLE) / 4


def test_a_station_writes_to_its_own_disk_outside_its_homes_and_sends_no_probes():
    with Switch() as switch, rig.Federation(sites=("hq",)) as fed:
        station = Station(switch, fed)
        station.ctl("site", "set", "hq", "storage=100M")
        station.ctl("site", "set", "hut", "storage=200M")
        (station.mount.path / "outside").write_bytes(SAMPLE)
        (fed.mounts[0].path / "office").write_bytes(SAMPLE)
        for name, site in (("outside", "hut"), ("office", "hq")):
            assert [each["site"] for each in station.json("where", f"/{name}")["objects"]] == [site]
        assert (fed.mounts[0].path / "outside").read_bytes() == SAMPLE
        assert "probed" not in {row["origin"] for row in station.json("links")["links"]}
