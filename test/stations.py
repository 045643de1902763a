"""A field station for tests: a site and its mount on a machine whose link can be cut."""

import contextlib
import json
import sys
import time

import rig
from hosts import Switch

SITE = "hut"
HOME = "/field/hut"


class Station:
    """An office has the manager, the site hq and a mount. Another machine has the site hut and its station.

    `home` is the home directory at the station, and `seen` is the same at the office. Neither machine can
    open the other's site directory.
    """

    def __init__(self, switch, fed, *policy, dial_out=False):
        self.switch, self.fed = switch, fed
        self.office, self.host = switch.add_host(), switch.add_host()
        self.agent_options = ["--dial-out"] if dial_out else []
        self.agent = self.mount = None
        self.start_manager()
        fed.site_root(SITE).mkdir(parents=True, exist_ok=True)
        self.credentials = fed.dir / "logger.conf"
        self.ctl("invite", "--role", "site", SITE, "-o", fed.dir / "hut.conf")
        self.ctl("invite", "--role", "client", "logger", "-o", self.credentials)
        self.start_agent()
        self.await_site("up")
        self.seen = self.mount_office() / HOME[1:]
        self.seen.mkdir(parents=True)
        self.ctl("policy", "set", HOME, f"home={SITE}", *policy)
        self.home = self.start_mount().path / HOME[1:]

    def start_manager(self):
        with self.office.entered():
            self.fed.up("--listen", self.office.address)

    def mount_office(self):
        with self.office.entered():
            return self.fed.mount("office", f"site.{SITE}=/nonexistent").path

    def start_agent(self):
        arguments = ["--join", self.fed.dir / "hut.conf", "--root", self.fed.site_root(SITE)]
        with self.host.entered():
            self.agent = self.fed.spawn("atlas-site", *arguments, *self.agent_options)

    def start_mount(self, name="station", options="", **popen):
        options = f"home={SITE},site.hq=/nonexistent,{options}"
        with self.host.entered():
            self.mount = self.fed.mount(name, options, self.credentials, **popen)
        return self.mount

    def ctl(self, *args, **options):
        with self.office.entered():
            return self.fed.ctl(*args, **options)

    def json(self, *args):
        return json.loads(self.ctl("--json", *args).stdout)

    def local_ctl(self, *args, **options):
        with self.host.entered():
            return self.fed.run("atlasctl", "-f", self.credentials, *args, **options)

    def status(self):
        """What the station says of itself."""
        [status] = json.loads(self.local_ctl("--json", "status").stdout)["stations"]
        return status

    def await_site(self, state):
        def has_state():
            time.sleep(0.1)
            return {site["name"]: site["state"] for site in self.json("status")["sites"]}.get(SITE) == state

        rig.wait_until(has_state, 90, f"site {SITE} to be {state}")

    def await_status(self, holds, what):
        def check():
            time.sleep(0.1)
            status = self.status()
            return holds(status) and status

        return rig.wait_until(check, 60, what)

    def await_sent(self):
        self.await_status(
            lambda status: status["connected"] and not status["unsent"], "everything to be sent"
        )

    def await_problem(self, words):
        return self.await_status(lambda status: words in "\n".join(status["problems"]), f"'{words}'")

    def settle(self):
        """Waits until the office has everything, and can reach the site."""
        self.await_sent()
        self.await_site("up")
        self.ctl("sync")

    def cut_off(self):
        return self.switch.cut_off(self.host)

    def objects(self):
        """The files that hold users' bytes on the station's disk."""
        return sorted(self.fed.site_root(SITE).glob("atlasfs-objects/[0-9a-f]*[0-9a-f]/*-*"))


@contextlib.contextmanager
def station_with(*policy, prepare=None, faults=False, **options):
    """`prepare` is given the federation before anything starts."""
    with Switch() as switch, rig.Federation(sites=["hq"], faults=faults) as fed:
        if prepare:
            prepare(fed)
        station = Station(switch, fed, *policy, **options)
        try:
            yield station
        finally:
            with station.office.entered():
                if not sys.exception():
                    fed.stop_in_order()


def wrong_clock(hours):
    """The environment of a process whose wall clock is that far off."""
    shown = rig.run("faketime", "--exclude-monotonic", "-m", "-f", f"{hours:+}h", "env").stdout.splitlines()
    pairs = dict(line.split("=", 1) for line in shown if line.startswith(("LD_PRELOAD=", "FAKETIME")))
    pairs.pop("FAKETIME_SHARED", None)
    return pairs | {"NO_FAKE_STAT": "1"}
