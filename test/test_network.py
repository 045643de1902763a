"""A manager, three sites and two clients, each in a network namespace of its own."""

import errno
import random
import shutil

import pytest

import rig
from hosts import Switch

pytestmark = pytest.mark.root

SITES = ("a", "b", "c")
CLIENTS = ("one", "two")
SITE_TIMEOUT_S = 2
LARGE = random.Random(0).randbytes(8 << 20)

# Each agent runs in its site's directory. To any other process this path is some other directory, just
# as on another machine. A private mount table would do too, but would pin the mounts of other tests.
PRIVATE_ROOT = "/proc/self/cwd"


class Network:
    def __init__(self, switch, fed):
        self.switch = switch
        self.fed = fed
        self.hosts = {name: switch.add_host() for name in ("manager", *SITES, *CLIENTS)}
        with self.hosts["manager"].entered():
            fed.up("--listen", self.hosts["manager"].address)
        for name in SITES:
            self.start_site(name)
        rig.wait_until(lambda: all(map(self.is_up, SITES)), what="the sites to join")
        self.one, self.two = map(self.mount, CLIENTS)

    def ctl(self, *args):
        with self.hosts["manager"].entered():
            return self.fed.ctl(*args)

    def json(self, *args):
        with self.hosts["manager"].entered():
            return self.fed.json(*args)

    def invite(self, role, name):
        credentials = self.fed.dir / f"{name}.conf"
        self.ctl("invite", "--role", role, name, "-o", credentials)
        return credentials

    def start_site(self, name):
        (root := self.fed.site_root(name)).mkdir(parents=True)
        agent = [rig.BIN / "atlas-site", "--join", self.invite("site", name), "--root", PRIVATE_ROOT]
        with self.hosts[name].entered():
            self.fed.spawn(shutil.which("env"), "--chdir", root, *agent)

    def mount(self, name):
        credentials = self.invite("client", name)
        with self.hosts[name].entered():
            return self.fed.mount(name, f"site_timeout={SITE_TIMEOUT_S}", credentials).path

    def is_up(self, name):
        return any(site["name"] == name and site["state"] == "up" for site in self.json("status")["sites"])

    def make_directory(self, name, *policy):
        (self.one / name).mkdir()
        self.ctl("policy", "set", f"/{name}", *policy)

    def traffic(self):
        """The bytes that have crossed each host's interface, either way."""
        return {name: sum(host.traffic()) for name, host in self.hosts.items()}

    def carriers(self, before):
        """The hosts through which more than a sixteenth of LARGE has passed since `before`."""
        return {name for name, count in self.traffic().items() if count - before[name] > len(LARGE) / 16}


@pytest.fixture
def network():
    with Switch() as switch, rig.Federation(sites=()) as fed:
        yield Network(switch, fed)


def test_what_one_client_closes_the_other_reads_from_every_site(network):
    for site in SITES:
        network.make_directory(site, f"sites={site}")
        files = {"large": LARGE} | {f"small{number}": f"{site}{number}".encode() for number in range(50)}
        before = network.traffic()
        for name, contents in files.items():
            (network.one / site / name).write_bytes(contents)
        assert {path.name: path.read_bytes() for path in (network.two / site).iterdir()} == files
        assert network.carriers(before) == {"one", site, "two"}

    (network.two / "a/small0").write_bytes(b"changed by the reader")
    assert (network.one / "a/small0").read_bytes() == b"changed by the reader"


def test_a_view_of_another_clients_table_is_exact(network):
    network.make_directory("readings", "layout=records")
    places = [(lat, lon) for lat in range(-80, 80, 3) for lon in range(-170, 170, 3)]
    rows = {(lat, lon): f"{lat},{lon},2020-02-01T00:00:00Z,{lat * lon}" for lat, lon in places}
    (network.one / "readings/all.csv").write_text("\n".join(["lat,lon,time,value", *rows.values(), ""]))
    network.ctl("sync")

    header, *found = (network.two / "readings/+bbox=-125,32,-100,42.csv").read_text().splitlines()
    expected = [row for (lat, lon), row in rows.items() if -125 <= lon <= -100 and 32 <= lat <= 42]
    assert header == "lat,lon,time,value"
    assert sorted(found) == sorted(expected)


def test_migrated_bytes_cross_only_the_two_sites(network):
    network.make_directory("data", "sites=a")
    (network.one / "data/large").write_bytes(LARGE)
    network.ctl("sync")
    network.ctl("policy", "set", "/data", "sites=a,b")

    before = network.traffic()
    network.ctl("migrate", "/data", "--to", "b")
    assert network.carriers(before) == {"a", "b"}
    assert network.json("where", "/data")["sites"] == ["b"]
    assert (network.two / "data/large").read_bytes() == LARGE


def test_a_site_that_is_cut_off_fails_only_its_own_files_and_heals_unaided(network):
    for site in "ab":
        network.make_directory(site, f"sites={site}")
        (network.one / site / "large").write_bytes(LARGE)
    network.ctl("sync")
    lost = network.two / "a/large"

    with network.switch.cut_off(network.hosts["a"]):
        assert rig.errno_of(lost.read_bytes) == errno.EIO
        assert [(path, path.stat().st_size) for path in lost.parent.iterdir()] == [(lost, len(LARGE))]
        assert (network.two / "b/large").read_bytes() == LARGE
        rig.wait_until(lambda: not network.is_up("a"), 20, "the manager to miss site a")
        (network.one / "meanwhile").write_bytes(LARGE)
        assert (network.two / "meanwhile").read_bytes() == LARGE

    rig.wait_until(lambda: network.is_up("a"), 30, "site a to return")
    rig.wait_until(lambda: rig.errno_of(lost.read_bytes) == 0, what="site a to be readable")
    assert lost.read_bytes() == LARGE
