"""Sites behind NAT, each in a network namespace whose firewall drops every connection from outside."""

import configparser
import contextlib
import http.client
import json
import os
import random
import shutil
import signal
import ssl
import time
from datetime import datetime

import pytest

import jobs
import rig
from hosts import Switch
from tables import View, bbox_term, csv, readings, rot, rows_of

pytestmark = pytest.mark.root

LARGE = random.Random(0).randbytes(3 << 20)
NAT = """
table ip nat_like {
    chain forward_ports { type nat hook prerouting priority -100; tcp dport 9000 redirect to :%d; }
    chain inbound {
        type filter hook input priority 0;
        iifname "eth0" tcp flags & (syn | ack) == syn ct status & dnat == 0 drop
    }
}
"""


class Field:
    """An office, which has the manager and the reachable sites, and stations behind NAT."""

    def __init__(self, switch, fed):
        self.switch, self.fed = switch, fed
        self.office = switch.add_host()
        self.hosts, self.agents = {}, {}
        self.up()

    def up(self):
        with self.office.entered():
            self.fed.up("--listen", self.office.address)

    def ctl(self, *args, at=None, **options):
        with self.hosts.get(at, self.office).entered():
            return self.fed.ctl(*args, **options)

    def json(self, *args, **options):
        return json.loads(self.ctl("--json", *args, **options).stdout)

    def add_station(self, name, forwarded_to=1):
        """Port 9000 of its address is forwarded to the port `forwarded_to`."""
        self.hosts[name] = host = self.switch.add_host()
        with host.entered():
            rig.run("nft", "-f", "-", input=NAT % forwarded_to)
        self.fed.site_root(name).mkdir(parents=True)
        self.ctl("invite", "--role", "site", name, "-o", self.fed.dir / f"{name}.conf")

    def start(self, name, *options):
        """Its root is a path that leads elsewhere for every other process, as on another machine."""
        if name in self.agents:
            self.agents[name].kill()
            self.agents[name].wait()
        agent = [rig.BIN / "atlas-site", "--join", self.fed.dir / f"{name}.conf", "--root", "/proc/self/cwd"]
        with self.hosts[name].entered():
            self.agents[name] = self.fed.spawn(
                shutil.which("env"), "--chdir", self.fed.site_root(name), *agent, *options
            )

    def site(self, name):
        return next((site for site in self.json("status")["sites"] if site["name"] == name), {})

    def await_site(self, name, timeout=30, **wanted):
        def matches():
            time.sleep(0.2)
            site = self.site(name)
            return site if wanted.items() <= site.items() else None

        return rig.wait_until(matches, timeout, f"site {name} to have {wanted}")

    def finding(self, name):
        findings = self.json("doctor", check=False)["findings"]
        return next(each["text"] for each in findings if each["text"].startswith(f"{name} "))

    def mount(self):
        with self.office.entered():
            return self.fed.mount().path

    def directory(self, mount, name, *policy):
        (mount / name).mkdir()
        self.ctl("policy", "set", f"/{name}", *policy)
        return mount / name

    def holders(self, path):
        return self.json("where", path)["sites"]

    def stored(self, path):
        """Where each site has the file on its disk."""
        objects = self.json("where", path)["objects"]
        return {each["site"]: self.fed.site_root(each["site"]) / each["path"] for each in objects}


@contextlib.contextmanager
def field_with(*office_sites):
    with Switch() as switch, rig.Federation(sites=office_sites) as fed:
        field = Field(switch, fed)
        try:
            yield field
        finally:
            with field.office.entered():
                fed.stop_in_order()


def test_two_sites_that_dial_out_do_all_that_others_do():
    rows = readings(200, seed=3)
    view = View(bbox_term(-180, 0, 180, 90))
    with field_with("hq") as field:
        for name in ("hut", "Buoy"):
            field.add_station(name)
            field.start(name, "--dial-out")
        for name in ("hut", "Buoy"):
            field.await_site(name, state="up", relay="hq", metered=True)
            field.ctl("site", "set", name, "link=1T", "storage=1T")
        assert "through hq" in field.finding("hut")
        mount = field.mount()

        # However fast they are, they get only files that are meant for them or that no other site can take.
        (mount / "unasked").write_bytes(b"for the office")
        field.ctl("put", "-", "/put", input="for the office too")
        assert field.holders("/") == ["hq"]
        (field.directory(mount, "twice", "replicas=2") / "f").write_bytes(b"one for a station")
        field.ctl("sync")
        assert "hq" in field.holders("/twice") and len(field.holders("/twice")) == 2

        large = field.directory(mount, "data", "sites=hut") / "large"
        large.write_bytes(LARGE)
        field.ctl("sync")
        assert field.stored("/data/large")["hut"].read_bytes() == LARGE
        field.ctl("migrate", "/data", "--to", "Buoy")
        assert field.holders("/data") == ["Buoy"]
        assert field.ctl("get", "/data/large", "-", text=False).stdout == LARGE

        field.ctl("policy", "set", "/data", "sites=hut,Buoy", "replicas=2")
        field.ctl("sync")
        rot(field.stored("/data/large")["hut"])
        field.ctl("scrub", "/data")
        stored = field.stored("/data/large")
        assert {site: path.read_bytes() for site, path in stored.items()} == {"hut": LARGE, "Buoy": LARGE}

        net = field.directory(mount, "net", "sites=hut,Buoy", "layout=records")
        (net / "all.csv").write_bytes(csv(rows))
        field.ctl("sync")
        assert field.holders("/net") == ["Buoy", "hut"]
        assert rows_of((net / view.name).read_bytes()) == view.scan(rows)
        for site in ("hut", "hq"):
            rig.wait_until(
                lambda site=site: (
                    rows_of(
                        field.ctl("query", "--via", site, f"/net/{view.name}", text=False, check=False).stdout
                        or csv([])
                    )
                    == view.scan(rows)
                ),
                30,
                f"{site} to answer the view",
            )
        counted = field.ctl("job", "run", "--app", "wc", "/net/all.csv", text=False).stdout
        assert counted == jobs.counted(csv(rows))


@pytest.mark.parametrize("own_port", ["--listen=0.0.0.0:7401", "--data-port=7401"])
def test_a_site_behind_nat_is_unreachable_until_a_forwarded_port_is_advertised(own_port):
    with field_with() as field:
        field.add_station("hut", forwarded_to=7401)
        if "listen" in own_port:
            field.start("hut")
            states = set()
            rig.wait_until(
                lambda: (
                    time.sleep(0.1) or states.add(field.site("hut").get("state")) or "unreachable" in states
                ),
                30,
            )
            assert "up" not in states
            assert "--dial-out" in field.finding("hut") and "--advertise" in field.finding("hut")
            assert "hut: unreachable" in field.ctl("put", "-", "/f", input="x", check=False).stderr

        field.start("hut", own_port, "--advertise", address := f"{field.hosts['hut'].address}:9000")
        field.await_site("hut", state="up", address=address, data_address=address, metered=False)
        field.ctl("put", "-", "/large", input=LARGE, text=False)
        field.ctl("scrub", "/")
        assert field.stored("/large")["hut"].read_bytes() == LARGE


def test_a_station_finds_a_relay_and_another_when_that_fails():
    def read():
        return field.ctl("get", "/f", "-", check=False).stdout == "kept"

    with field_with() as field:
        field.add_station("hut")
        field.start("hut", "--dial-out")
        assert "no site relays" in field.await_site("hut", state="unreachable")["problem"]
        assert "reachable site to relay" in field.finding("hut")

        for name in "ab":
            field.fed.site_root(name).mkdir()
            field.fed.sites.append(name)
        field.up()
        first = field.await_site("hut", state="up")["relay"]
        (second,) = {"a", "b"} - {first}
        field.ctl("policy", "set", "/", "sites=hut")
        field.ctl("put", "-", "/f", input="kept")

        field.fed.kill(f"site-{first}")
        field.await_site("hut", state="up", relay=second)
        rig.wait_until(read)
        field.up()
        field.ctl("revoke", second)
        field.await_site("hut", state="up", relay=first)
        rig.wait_until(read)

        field.ctl("revoke", "hut")
        assert "revoked" in field.await_site("hut", state="silent")["problem"]
        assert not read()


def test_an_idle_station_is_quiet_and_a_cut_is_noticed_and_survived():
    rows = readings(50, seed=4)

    def ask_at_station(credentials):
        command = ["-f", credentials, "query", "--via", "hut=127.0.0.1:7401", "/+.csv"]
        with hut.entered():
            return fed.run("atlasctl", *command, text=False, check=False)

    def is_quiet():
        before = sum(hut.traffic())
        time.sleep(3)
        return sum(hut.traffic()) - before < 200

    with field_with("hq") as field:
        fed = field.fed
        field.add_station("hut")
        hut = field.hosts["hut"]
        field.start("hut", *(options := ["--dial-out", "--listen", "127.0.0.1:7401"]))
        field.await_site("hut", state="up")
        for name in ("kept", "stolen"):
            field.ctl("invite", "--role", "client", name, "-o", fed.dir / f"{name}.conf")
        field.ctl("policy", "set", "/", "sites=hut", "layout=records")
        field.ctl("put", "-", "/log.csv", input=csv(rows), text=False)
        field.ctl("sync")
        rig.wait_until(lambda: ask_at_station(fed.dir / "stolen.conf").stdout == csv(rows), 30)
        rig.wait_until(is_quiet, 30, "the station's link to go quiet")
        field.ctl("revoke", "stolen")

        # The station sends nothing meanwhile, and does not know that it has been cut off.
        with field.switch.cut_off(hut):
            field.await_site("hut", 10, state="silent")
        field.await_site("hut", 20, state="up")

        with field.switch.cut_off(hut):
            cut_at = time.time()
            heard = field.await_site("hut", 10, state="silent")["last_heard"]
            assert cut_at - 30 < datetime.fromisoformat(heard).timestamp() <= cut_at
            field.start("hut", *options)
            os.kill(manager := fed.pid("mdm"), signal.SIGTERM)
            rig.wait_until(lambda: not rig.is_running(manager))
            field.up()
            assert f"silent since {heard}" in field.ctl("status").stdout
            rig.wait_until(lambda: ask_at_station(fed.dir / "kept.conf").stdout == csv(rows), 30)
            assert b"revoked" in ask_at_station(fed.dir / "stolen.conf").stderr
            with hut.entered():
                assert fetch_at_station(fed) == 200
        field.await_site("hut", state="up")

        # A manager that starts calls the station, rather than wait a minute for its heartbeat.
        fed.kill("mdm")
        field.up()
        field.await_site("hut", 20, state="up")
        assert field.ctl("get", "/log.csv", "-", text=False).stdout == csv(rows)


def fetch_at_station(fed):
    """The status of an empty fetch by the admin, from the address that the agent has recorded."""
    state = configparser.ConfigParser()
    state.read(fed.site_root("hut") / "atlasfs-agent/state")
    context = ssl.create_default_context(cafile=fed.path / "keys/ca.pem")
    context.check_hostname = False
    context.load_cert_chain(fed.path / "keys/admin.pem", fed.path / "keys/admin.key")
    with contextlib.closing(
        http.client.HTTPSConnection(state["atlasfs"]["address"], context=context)
    ) as agent:
        agent.request("POST", "/v1/fetch", b"")
        return agent.getresponse().status
