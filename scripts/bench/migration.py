"""Moving data between two sites, beside rsync and beside a copy through a client."""

import random
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from link import ROUND_TRIP_MS, Link, Star, linked_hosts, to_mbit
from report import ABSENT, figure, print_table, ratio
from scattered import Scattered
from targets import BIN, Settings, make_directories, mounted
from trees import Tree, create, fsync, timed, verify
from wan_transfer import RATE_MBIT

SMALL_FILE_BYTES = 16 << 10
GOALS = {"large": 0.9, "small": 0.8}
DETOUR_GOAL = 1.8


def make_trees(settings: Settings) -> dict[str, Tree]:
    large = b"".join(random.randbytes(1 << 20) for _ in range(settings.transfer_mib))
    return {
        "large": {"file": large},
        "small": {f"file-{n}": random.randbytes(SMALL_FILE_BYTES) for n in range(2 * settings.files)},
    }


def new_directory(settings: Settings) -> Path:
    return Path(tempfile.mkdtemp(dir=settings.scratch))


def time_rsync(link: Link, source: Path, tree: Tree, settings: Settings) -> tuple[float, float]:
    """From its own daemon: until it returns, and until the copy is on the disk too."""
    home = new_directory(settings)
    (home / "conf").write_text(
        f"reverse lookup=no\nlog file=/dev/null\n[data]\npath={source}\nuid=0\ngid=0\n"
    )
    command: list[str | Path] = [
        "rsync",
        "--daemon",
        "--no-detach",
        "--config",
        home / "conf",
        "--address",
        link.server.address,
    ]
    with link.server.entered(), subprocess.Popen(command, stdin=subprocess.DEVNULL) as daemon:
        try:
            while not link.server.run("ss", "-Htln", "sport = 873") and daemon.poll() is None:
                pass
            copying = timed(
                lambda: link.client.run("rsync", "-a", f"rsync://{link.server.address}/data/", home / "copy")
            )
            syncing = timed(lambda: subprocess.run(["sync", "--file-system", home], check=True))
        finally:
            daemon.terminate()
    verify(home / "copy", tree)
    shutil.rmtree(home)
    return copying, copying + syncing


def time_migration(link: Link, source: Path, tree: Tree, settings: Settings) -> float:
    """The manager is beside the source."""
    federation = Scattered(new_directory(settings), link.server)
    federation.add_site("a", link.server, new_directory(settings))
    federation.ctl("put", source, "/data")
    federation.ctl("sync")
    federation.add_site("b", link.client, root := new_directory(settings))
    seconds = timed(lambda: federation.ctl("migrate", "/data", "--to", "b"))
    for each in federation.json("where", "/data")["objects"]:
        if (root / each["path"]).read_bytes() != tree[Path(each["file"]).name]:
            raise SystemExit(f"bench: {each['file']} is not as written")
    return seconds


def time_both_ways(source: Path, settings: Settings) -> tuple[float, float]:
    """A migration, and `cp` with an fsync in a mount, where all three hosts share one link."""
    with Star() as star:
        near, far, client = (star.add_host(ROUND_TRIP_MS // 2) for _ in range(3))
        federation = Scattered(new_directory(settings), near)
        federation.add_site("a", near, new_directory(settings))
        federation.ctl("put", source, "/data")
        federation.ctl("sync")
        star.share(RATE_MBIT)
        federation.add_site("b", far, new_directory(settings))
        federation.ctl("policy", "set", "/", "sites=b")
        point, _ = make_directories(settings.scratch)
        with (
            client.entered(),
            mounted(
                [BIN / "atlasfs", federation.path, point, "-f", "-o", f"cache={point.parent}/cache"], point
            ),
        ):
            detour = timed(lambda: subprocess.run(["cp", point / "data/file", point], check=True))
            detour += timed(lambda: fsync(point / "file"))
        direct = timed(lambda: federation.ctl("migrate", "/data", "--to", "b"))
    return direct, detour


def run(settings: Settings) -> None:
    rows = []
    sources = {name: new_directory(settings) for name in GOALS}
    for name, tree in make_trees(settings).items():
        create(sources[name], tree)
        size_mib = sum(map(len, tree.values())) / 2**20
        rounds = []
        for _ in range(settings.rounds):
            with linked_hosts() as link:
                link.shape(ROUND_TRIP_MS, RATE_MBIT)
                subprocess.run(["sync"], check=True)
                rounds.append(
                    (
                        *time_rsync(link, sources[name], tree, settings),
                        time_migration(link, sources[name], tree, settings),
                    )
                )
        rsync, synced, own = (to_mbit(size_mib, median(seconds)) for seconds in zip(*rounds, strict=True))
        rows.append(
            [
                f"{len(tree):,} {name}",
                figure(own),
                ratio(own, RATE_MBIT),
                str(GOALS[name]),
                figure(rsync),
                ratio(own, rsync),
                figure(synced),
                ratio(own, synced),
            ]
        )
    print(f"\n## Migration at {ROUND_TRIP_MS} ms and {RATE_MBIT} Mbit/s\n\nMbit/s of the files' bytes.")
    print_table(["Files", "atlasfs", "/ link", "Target", "rsync -a", "Ratio", "And sync", "Ratio"], rows)
    direct, detour = time_both_ways(sources["large"], settings)
    rows = [
        ["migrate", figure(direct), ABSENT, ABSENT],
        ["cp in a mount", figure(detour), ratio(detour, direct), str(DETOUR_GOAL)],
    ]
    print_table(["One large file on a shared link", "Seconds", "Ratio", "Target"], rows)
