"""Copies over a slow link: compressed, resumed, of changed blocks only, and beside a busy link."""

import os
import random
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hosts import Host
from link import Link, Star, linked_hosts
from migration import new_directory
from report import ABSENT, figure, print_table, ratio
from scattered import Scattered
from targets import BIN, Settings, make_directories, mounted
from trees import timed

ROUND_TRIP_MS, SLOW_MBIT = 200, 2
# Where only bytes are counted, a faster link saves time.
COUNTING_ROUND_TRIP_MS, COUNTING_MBIT = 50, 20
CSV_ROWS = 300_000
FILE_BYTES, LARGE_BYTES, SMALL_BYTES = 12_000_000, 64 << 20, 100_000
BLOCK_BYTES = 4096
BREAK_AT = 0.7
POLL_S, PATIENCE_S = 0.05, 120

Row = list[str]


def wait_until(holds: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"bench: gave up waiting for {what}")
        time.sleep(POLL_S)


def bytes_during(host: Host, action: Callable[[], object]) -> int:
    """All that the host sends and receives, with the headers of packets."""
    before = sum(host.traffic())
    action()
    return sum(host.traffic()) - before


def partial_bytes(root: Path) -> int:
    return sum(path.stat().st_blocks * 512 for path in root.glob("atlasfs-objects/partial/*"))


def put(federation: Scattered, path: str, data: bytes) -> None:
    (source := federation.home / "source").write_bytes(data)
    federation.ctl("put", source, path)
    federation.ctl("sync", path)


class Pair:
    """The manager and the site a are at one end of the link, and the site b at the other."""

    def __init__(self, link: Link, settings: Settings) -> None:
        self.federation = Scattered(new_directory(settings), link.server)
        self.roots = {name: new_directory(settings) for name in "ab"}
        self.hosts = {"a": link.server, "b": link.client}
        for site, host in self.hosts.items():
            self.federation.add_site(site, host, self.roots[site], "--pidfile", self.pidfile(site))
        self.federation.ctl("policy", "set", "/", "sites=a")

    def pidfile(self, site: str) -> Path:
        return self.federation.home / f"{site}.pid"

    def restart(self, site: str) -> None:
        def is_down() -> bool:
            return any(each["state"] != "up" for each in self.federation.json("status")["sites"])

        wait_until(is_down, "the manager to miss the site")
        self.federation.start_site(site, self.hosts[site], self.roots[site], "--pidfile", self.pidfile(site))

    def check(self, path: str, data: bytes) -> None:
        (far,) = (each for each in self.federation.json("where", path)["objects"] if each["site"] == "b")
        if (self.roots["b"] / far["path"]).read_bytes() != data:
            raise SystemExit(f"bench: the copy of {path} is not as written")


@contextmanager
def rsync_of(link: Link, data: bytes, old: bytes | None, settings: Settings) -> Iterator[list[str | Path]]:
    """Gives the arguments with which the client fetches `data` from a daemon, over `old` if there is any."""
    home = new_directory(settings)
    (home / "file").write_bytes(data)
    if old is not None:
        (home / "copy").write_bytes(old)
    (home / "conf").write_text(f"reverse lookup=no\nlog file=/dev/null\n[data]\npath={home}\nuid=0\ngid=0\n")
    options = [f"--config={home}/conf", f"--address={link.server.address}"]
    with (
        link.server.entered(),
        subprocess.Popen(["rsync", "--daemon", "--no-detach", *options], stdin=subprocess.DEVNULL) as daemon,
    ):
        try:
            wait_until(lambda: link.server.run("ss", "-Htln", "sport = 873"), "rsync to listen")
            yield ["--ignore-times", f"rsync://{link.server.address}/data/file", home / "copy"]
        finally:
            daemon.terminate()
    if (home / "copy").read_bytes() != data:
        raise SystemExit("bench: rsync's copy is not as written")
    shutil.rmtree(home)


def readings() -> bytes:
    generator = random.Random(0)
    lines = ["time,temperature,humidity,pressure,wind\n"]
    for row in range(CSV_ROWS):
        values = (generator.gauss(*spread) for spread in ((12, 5), (70, 9), (1013, 8), (9, 2)))
        when = time.strftime("%FT%TZ", time.gmtime(1_700_000_000 + 10 * row))
        lines.append(f"{when},{','.join(f'{each:.2f}' for each in values)}\n")
    return "".join(lines).encode()


def compressed(settings: Settings) -> list[Row]:
    data = readings()
    with linked_hosts() as link:
        link.shape(ROUND_TRIP_MS, SLOW_MBIT)
        pair = Pair(link, settings)
        put(pair.federation, "/f.csv", data)
        own = timed(lambda: pair.federation.ctl("migrate", "/f.csv", "--to", "b"))
        pair.check("/f.csv", data)
    with linked_hosts() as link, rsync_of(link, data, None, settings) as arguments:
        link.shape(ROUND_TRIP_MS, SLOW_MBIT)
        rsync = timed(lambda: link.client.run("rsync", "-z", *arguments))
    case = f"{len(data) / 1e6:.0f} MB of CSV, seconds; rsync -z"
    return [[case, figure(own), figure(rsync), ratio(own, rsync), "1"]]


def resumed(victim: str, settings: Settings) -> Row:
    data = random.randbytes(FILE_BYTES)
    with linked_hosts() as link:
        pair = Pair(link, settings)
        federation = pair.federation
        put(federation, "/f", data)
        link.shape(COUNTING_ROUND_TRIP_MS, COUNTING_MBIT)
        command: list[str | Path] = [BIN / "atlasctl", "-f", federation.path, "migrate", "/f", "--to", "b"]

        def broken_copy() -> None:
            with link.server.entered(), subprocess.Popen(command, stderr=subprocess.DEVNULL):
                wait_until(lambda: partial_bytes(pair.roots["b"]) > BREAK_AT * len(data), "most of the copy")
                os.kill(int(pair.pidfile(victim).read_text()), signal.SIGKILL)

        sent = bytes_during(link.client, broken_copy)
        pair.restart(victim)
        sent += bytes_during(link.client, lambda: federation.ctl("migrate", "/f", "--to", "b"))
        pair.check("/f", data)
    case = f"12 MB, the {'source' if victim == 'a' else 'target'} killed at 70%, kB; the size"
    return [case, figure(sent / 1000), figure(len(data) / 1000), ratio(sent, len(data)), "1.1"]


def changed(old: bytes, writes: dict[int, bytes], settings: Settings) -> tuple[int, int]:
    """The bytes that bring the far replica up to date, and those that rsync takes."""
    data = bytearray(old)
    for offset, written in writes.items():
        data[offset : offset + len(written)] = written
    with linked_hosts() as link:
        pair = Pair(link, settings)
        federation = pair.federation
        put(federation, "/f", old)
        federation.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
        federation.ctl("sync")
        point, _ = make_directories(settings.scratch)
        options = f"cache={point.parent}/cache,site.a={pair.roots['a']}"

        def change() -> None:
            with (point / "f").open("r+b", buffering=0) as file:
                for offset, written in writes.items():
                    os.pwrite(file.fileno(), written, offset)
            federation.ctl("sync")

        with (
            link.server.entered(),
            mounted([BIN / "atlasfs", federation.path, point, "-f", "-o", options], point),
        ):
            link.shape(COUNTING_ROUND_TRIP_MS, COUNTING_MBIT)
            own = bytes_during(link.client, change)
        pair.check("/f", bytes(data))
    with linked_hosts() as link, rsync_of(link, bytes(data), old, settings) as arguments:
        link.shape(COUNTING_ROUND_TRIP_MS, COUNTING_MBIT)
        return own, bytes_during(link.client, lambda: link.client.run("rsync", *arguments))


def changes(settings: Settings) -> list[Row]:
    blocks = random.sample(range(LARGE_BYTES // BLOCK_BYTES), LARGE_BYTES // BLOCK_BYTES // 100)
    overwrites = {block * BLOCK_BYTES: random.randbytes(BLOCK_BYTES) for block in blocks}
    rows = []
    for case, size, writes, goal in (
        ("2 bytes appended to 12 MB", FILE_BYTES, {FILE_BYTES: b"\r\n"}, "100 kB"),
        ("1% of the 4 KiB blocks of 64 MiB overwritten", LARGE_BYTES, overwrites, "1.5"),
    ):
        own, rsync = changed(random.randbytes(size), writes, settings)
        rows.append([f"{case}, kB; rsync", figure(own / 1000), figure(rsync / 1000), ratio(own, rsync), goal])
    return rows


def beside_a_busy_link(settings: Settings) -> list[Row]:
    with Star() as star:
        federation = Scattered(new_directory(settings), star.add_host(0))
        roots = {name: new_directory(settings) for name in "abc"}
        federation.add_site("a", federation.manager, roots["a"])
        federation.ctl("policy", "set", "/", "sites=a")
        for directory, size in (
            ("warm", SMALL_BYTES),
            ("idle", SMALL_BYTES),
            ("busy", FILE_BYTES),
            ("beside", SMALL_BYTES),
        ):
            ((source := new_directory(settings)) / "f").write_bytes(random.randbytes(size))
            federation.ctl("put", source, f"/{directory}")
        federation.ctl("sync")
        for name in "bc":
            federation.add_site(name, star.add_host(0), roots[name])
        for link in star.links[1:]:
            link.shape(ROUND_TRIP_MS, SLOW_MBIT)

        def replicate(directory: str) -> None:
            federation.ctl("policy", "set", f"/{directory}", "replicas=2", "sites=a,c")
            wait_until(lambda: "c" in federation.json("where", f"/{directory}")["sites"], "a replica")

        replicate("warm")
        idle = timed(lambda: replicate("idle"))
        federation.ctl("policy", "set", "/busy", "replicas=2", "sites=a,b")
        wait_until(lambda: partial_bytes(roots["b"]), "the long copy to begin")
        beside = timed(lambda: replicate("beside"))
    case = "100 kB while another link is busy, seconds; with none busy"
    return [[case, figure(beside), figure(idle), ratio(beside, idle), ABSENT]]


def run(settings: Settings) -> None:
    rows = [*compressed(settings), resumed("a", settings), resumed("b", settings)]
    rows += changes(settings) + beside_a_busy_link(settings)
    print(
        f"\n## Copies over a slow link\n\nTimes are at {SLOW_MBIT} Mbit/s and {ROUND_TRIP_MS} ms.\n"
        f"Bytes are all that crossed both ways, at {COUNTING_MBIT} Mbit/s and {COUNTING_ROUND_TRIP_MS} ms."
    )
    print_table(["Case and unit; beside what", "atlasfs", "Beside", "Ratio", "Target"], rows)
