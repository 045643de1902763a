"""Storing a pyramid of tiles beside tar, and reading it across the link beside a request for each tile."""

import os
import socket
import sqlite3
import subprocess
import threading
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from link import ROUND_TRIP_MS
from pyramid import Place, Pyramid, name_of
from report import ABSENT, figure, print_table, ratio
from systems import Atlasfs, System, running
from targets import BIN, Settings
from trees import timed

# The paper's lists have 50,000 tiles each, which takes most of an hour at one round trip a tile. Shorter
# ones count against the mount, whose caches and connections start cold.
READ_LISTS = (("Random", 4000, 1, 1), ("Runs of 10", 500, 10, 5), ("Runs of 100", 200, 100, 20))
REQUESTED_TILES = 100
FEWER_FILES_GOAL, MEMORY_GOAL_MIB, CATALOG_GOAL_BYTES = 1000, 256, 200


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def ctl(system: System, *words: str | Path) -> None:
    with system.link.server.entered():
        subprocess.run([BIN / "atlasctl", "-f", system.home / "fed", *words], check=True)


def untar(archive: Path, tree: Path) -> None:
    tree.mkdir()
    subprocess.run(["tar", "xf", archive, "-C", tree], check=True)
    subprocess.run(["sync", "--file-system", tree], check=True)


def put(system: System, source: Path) -> tuple[float, float]:
    """Seconds until it is on disk, and then until `sync` has found nothing more to do."""
    ctl(system, "policy", "set", "/", "layout=tiles")
    os.sync()
    return timed(lambda: ctl(system, "put", source, "/tiles")), timed(lambda: ctl(system, "sync"))


def print_footprint(system: System, count: int) -> None:
    files = sum(path.is_file() for path in system.home.glob("*/atlasfs-*/**/*"))
    status = Path(f"/proc/{int((system.home / 'fed/run/mdm.pid').read_text())}/status").read_text()
    peak_mib = int(status.split("VmHWM:")[1].split()[0]) / 1024
    with closing(sqlite3.connect(f"file:{system.home}/fed/catalog.db?mode=ro", uri=True)) as catalog:
        (size,) = catalog.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
    rows = [
        [
            f"Times fewer files on the sites, which have {files}",
            figure(count / files),
            f"{FEWER_FILES_GOAL:,}",
        ],
        ["Manager's peak memory, MiB", figure(peak_mib), f"under {MEMORY_GOAL_MIB}"],
        ["Bytes of catalog a tile", figure(size / count), f"under {CATALOG_GOAL_BYTES}"],
    ]
    print_table(["Measure", "Figure", "Target"], rows)


def read_rate(pyramid: Pyramid, places: list[Place], read: Callable[[str], bytes]) -> float:
    found: list[bytes] = []
    seconds = timed(lambda: found.extend(read(name_of(place)) for place in places))
    if found != [pyramid.contents(place) for place in places]:
        raise SystemExit("bench: a tile has the wrong bytes")
    return len(places) / seconds


def serve(connection: socket.socket, tree: Path) -> None:
    with connection, connection.makefile("r") as names:
        for name in names:
            data = (tree / name.strip()).read_bytes()
            connection.sendall(len(data).to_bytes(4, "little") + data)


def request_rate(system: System, pyramid: Pyramid, places: list[Place], tree: Path) -> float:
    """The least that a request can cost: a name and the bytes, on one open connection with no TLS."""
    with system.link.server.entered():
        listener = socket.create_server((system.link.server.address, 0))
    with listener, system.link.client.entered():
        client = socket.create_connection(listener.getsockname())
        connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=serve, args=(connection, tree), daemon=True).start()
    with client, client.makefile("rb") as replies:

        def request(name: str) -> bytes:
            client.sendall(f"{name}\n".encode())
            return replies.read(int.from_bytes(replies.read(4), "little"))

        drop_caches()
        return read_rate(pyramid, places[:REQUESTED_TILES], request)


def mount_rate(system: System, pyramid: Pyramid, places: list[Place]) -> float:
    drop_caches()
    with system.mount() as root:
        return read_rate(pyramid, places, lambda name: (root / "tiles" / name).read_bytes())


def print_reads(system: System, pyramid: Pyramid, tree: Path) -> None:
    system.link.shape(ROUND_TRIP_MS)
    rows = []
    for name, count, length, goal in READ_LISTS:
        if places := pyramid.runs(count, length):
            ours = mount_rate(system, pyramid, places)
            each = request_rate(system, pyramid, places, tree)
            rows.append(
                [f"{name}: {len(places):,}", figure(ours), figure(each), ratio(ours, each), str(goal)]
            )
    print_table(
        [f"Tiles a second at {ROUND_TRIP_MS} ms", "Mount", "One request each", "Ratio", "Target"], rows
    )


def run(settings: Settings) -> None:
    pyramid = Pyramid(settings.tiles)
    sizes = [size for _, size in pyramid.ranges.values()]
    print(
        f"\n## Tiles\n\n{len(sizes):,} tiles, {sum(sizes) / 1e9:.2f} GB, "
        f"{sum(size < 16384 for size in sizes) / len(sizes):.1%} under 16 KiB. Each figure is from one run.\n"
        "Sources are cached. Each list is read by one process, with a new mount and cold servers."
    )
    pyramid.write_tar(archive := settings.scratch / "tiles.tar")
    os.sync()
    tree = settings.scratch / "tree"
    tar_s = timed(lambda: untar(archive, tree))
    with running(Atlasfs, settings) as system:
        from_tree = put(system, tree)
    with running(Atlasfs, settings) as system:
        from_tar = put(system, archive)
        rows = [["tar x, then sync", figure(tar_s), ABSENT, ABSENT, ABSENT, ABSENT]]
        for name, (put_s, sync_s) in {"put of the tar": from_tar, "put of the tree": from_tree}.items():
            rows.append(
                [
                    name,
                    figure(put_s),
                    ratio(tar_s, put_s),
                    figure(put_s + sync_s),
                    ratio(tar_s, put_s + sync_s),
                    "1",
                ]
            )
        print_table(["Storing", "Seconds", "tar's / these", "With `sync`", "tar's / these", "Target"], rows)
        print_footprint(system, len(sizes))
        print_reads(system, pyramid, tree)
