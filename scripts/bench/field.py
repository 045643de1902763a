"""An office, with the manager and the site hq, and at the other end of a link a station behind NAT."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hosts import INTERFACE, Host
from link import Link, linked_hosts
from scattered import Scattered
from targets import BIN, Settings, Target, make_directories, mounted

SITE, HOME = "hut", "field/hut"
ROUND_TRIP_MS, RATE_MBIT = 200, 2
POLL_S, WAIT_S = 0.1, 120


@contextmanager
def dropping(host: Host, table: str, packets: str = "") -> Iterator[None]:
    """Within the block, such packets vanish as they reach the host, and nobody is told."""
    chain = f"chain inbound {{ type filter hook input priority 0; iifname {INTERFACE} {packets} drop; }};"
    host.run("nft", f"table ip {table} {{ {chain} }}")
    try:
        yield
    finally:
        host.run("nft", f"delete table ip {table}")


def wait_until(holds: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + WAIT_S
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"bench: gave up waiting for {what}")
        time.sleep(POLL_S)


class Field:
    """Neither machine can open the other's site directory."""

    def __init__(self, scratch: Path, link: Link, *policy: str) -> None:
        self.scratch, self.link = scratch, link
        self.office = Scattered(scratch, link.server)
        self.point, self.storage = make_directories(scratch)
        self.cache = self.point.with_name("cache")
        self.credentials = scratch / "logger.conf"
        self.office_storage = Path(tempfile.mkdtemp(dir=scratch))
        self.office.add_site("hq", link.server, self.office_storage)
        self.office.add_site(SITE, link.client, self.storage, "--dial-out")
        self.office.ctl("invite", "--role=client", "logger", "-o", self.credentials)
        with self.office_mount() as root:
            (root / HOME).mkdir(parents=True)
        self.office.ctl("policy", "set", f"/{HOME}", f"home={SITE}", *policy)

    @contextmanager
    def mount(self, host: Host, source: Path, point: Path, options: str) -> Iterator[int]:
        command: list[str | Path] = [BIN / "atlasfs", source, point, "-f", "-o"]
        command.append(f"cache={point.parent}/cache,{options}")
        with (
            (self.scratch / "mounts.log").open("ab") as log,
            host.entered(),
            mounted(command, point, log) as pid,
        ):
            yield pid

    @contextmanager
    def office_mount(self) -> Iterator[Path]:
        point, _ = make_directories(self.scratch)
        with self.mount(self.link.server, self.office.path, point, "access=agent"):
            yield point

    @contextmanager
    def station(self) -> Iterator[Target]:
        """Its path is the home. Each mount takes up the catalog that the last one left."""
        options = f"home={SITE},site.{SITE}={self.storage}"
        with self.mount(self.link.client, self.credentials, self.point, options) as pid:
            yield Target("station", self.point / HOME, self.storage, pid)

    def status(self) -> Any:
        """What the station says of itself."""
        text = self.link.client.run(BIN / "atlasctl", "-f", self.credentials, "--json", "status")
        return json.loads(text)["stations"][0]

    def await_sent(self) -> None:
        wait_until(lambda: (now := self.status())["connected"] and not now["unsent"], "the station to send")

    def settle(self) -> None:
        """Waits until the office has everything, and has nothing more to do with it."""
        self.await_sent()
        wait_until(lambda: all(site["state"] == "up" for site in self.office.json("status")["sites"]), SITE)
        self.office.ctl("sync")

    @contextmanager
    def cut_off(self) -> Iterator[None]:
        with dropping(self.link.server, "cut"), dropping(self.link.client, "cut"):
            yield

    @contextmanager
    def known_cut_off(self) -> Iterator[None]:
        """The block starts once the station has noticed."""
        with self.cut_off():
            wait_until(lambda: not self.status()["connected"], "the station to notice the cut")
            yield


@contextmanager
def field_with(settings: Settings, *policy: str) -> Iterator[Field]:
    """The link starts with no delay and no limit."""
    scratch = Path(tempfile.mkdtemp(dir=settings.scratch))
    with linked_hosts() as link, dropping(link.client, "nat", "tcp flags & (syn | ack) == syn"):
        try:
            yield Field(scratch, link, *policy)
        except (Exception, SystemExit):
            logs = [*scratch.glob("*.log"), *scratch.glob("fed/log/*")]
            subprocess.run(
                ["tail", "-n", "15", *logs], stdin=subprocess.DEVNULL, stdout=sys.stderr, check=False
            )
            raise
