"""Measures atlasfs beside its peers, locally and over a slow link, and prints Markdown. It judges nothing."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import adoption
import catalogs
import costs
import hadoop
import job_speed
import manager
import memory
import migration
import pyramid
import records
import scenes
import slow_copies
import small_files
import station_link
import station_return
import station_start
import station_work
import throughput
import tiles
import wan_link
import wan_read
import wan_release
import wan_transfer
import wan_write
import web_tiles
from targets import Settings

BENCHMARKS: dict[str, Callable[[Settings], None]] = {
    "throughput": throughput.run,
    "memory": memory.run,
    "small-files": small_files.run,
    "wan-link": wan_link.run,
    "wan-write": wan_write.run,
    "wan-read": wan_read.run,
    "wan-transfer": wan_transfer.run,
    "wan-release": wan_release.run,
    "wan-batch": wan_write.run_batch_sizes,
    "wan-migration": migration.run,
    "wan-copies": slow_copies.run,
    "wan-jobs": job_speed.run,
    "wan-tiles": tiles.run,
    "wan-rasters": scenes.run,
    "station-work": station_work.run,
    "station-return": station_return.run,
    "station-start": station_start.run,
    "station-idle": station_link.run_idle,
    "station-cut": station_link.run_cut,
    "planning": job_speed.run_planning,
    "dispersion": job_speed.run_dispersion,
    "manager": manager.run,
    "postgres": catalogs.run,
    "costs": costs.run,
    "adoption": adoption.run,
    "records": records.run,
    "spark": hadoop.run_spark,
    "hdfs": hadoop.run_transfer,
    "web-tiles": web_tiles.run,
}

MAX_STOLEN = 0.05
SIZES = (
    ("--rounds", "N", 3, "rounds to take the median of"),
    ("--size", "MIB", 512, "size of the local file"),
    ("--transfer", "MIB", 512, "size of the file that crosses the link"),
    (
        "--files",
        "N",
        10_000,
        "number of small files; memory and migration take twice as many, and adoption 20 times",
    ),
    ("--tree-files", "N", 4000, "number of files in the source tree"),
    ("--peer-files", "N", 30, "number of files that a peer is timed on across the link"),
    ("--offline-files", "N", 100_000, "number of files that a station makes while it is cut off"),
    ("--home-files", "N", 1_000_000, "number of files in the home that is mounted"),
    ("--idle", "SECONDS", 360, "for how long an idle station's traffic is counted"),
    ("--catalog", "N", 10_000_000, "number of files that the manager is filled with"),
    ("--rows", "N", 15_000_000, "number of rows in the table; it is measured again with ten times as many"),
    ("--tiles", "N", pyramid.PAPER_TILES, "number of tiles"),
    ("--scene", "PIXELS", 18_500, "side of the scene, which has 6 bands of 16 bits"),
)


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=BENCHMARKS, help="run this benchmark; may repeat")
    parser.add_argument("--no-peers", action="store_true", help="leave peers out of all but throughput")
    for option, unit, default, meaning in SIZES:
        parser.add_argument(
            option, type=positive, default=default, metavar=unit, help=f"{meaning} ({default})"
        )
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where sites lie (/var/tmp)")
    parser.add_argument(
        "--baseline", type=Path, metavar="DIR", help="an earlier release's programs, for wan-release"
    )
    arguments = parser.parse_args()
    if arguments.baseline and not (arguments.baseline / "atlasctl").is_file():
        parser.error(f"{arguments.baseline} has no atlasctl")
    if not arguments.dir.is_dir():
        parser.error(f"{arguments.dir} is not a directory")
    return arguments


def describe_machine(directory: Path) -> str:
    df = subprocess.check_output(["df", "--output=fstype", directory], text=True)
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"Linux {os.uname().release}, {os.cpu_count()} cores, {memory_gib:.0f} GiB, {df.split()[-1]}."


def stolen_s() -> float:
    """For how long, over all processors, a virtual machine's host has run something else in its place."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def leave(number: int, _frame: object) -> None:
    """Unwinds, which cleans up. A second signal of the kind would cut that short."""
    signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def main() -> None:
    arguments = parse_arguments()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, leave)
    print(describe_machine(arguments.dir))
    for name in arguments.only or BENCHMARKS:
        if name.startswith(("wan-", "station-")) and os.geteuid() != 0:
            print(f"\n{name} is left out: network namespaces need root.")
            continue
        with tempfile.TemporaryDirectory(prefix="atlasfs-bench-", dir=arguments.dir.resolve()) as scratch:
            settings = Settings(
                scratch=Path(scratch),
                rounds=arguments.rounds,
                size_mib=arguments.size,
                files=arguments.files,
                tree_files=arguments.tree_files,
                transfer_mib=arguments.transfer,
                catalog=arguments.catalog,
                peers=not arguments.no_peers,
                peer_files=arguments.peer_files,
                offline_files=arguments.offline_files,
                home_files=arguments.home_files,
                idle_s=arguments.idle,
                rows=arguments.rows,
                tiles=arguments.tiles,
                scene_side=arguments.scene,
                baseline=arguments.baseline and arguments.baseline.resolve(),
            )
            started, before = time.monotonic(), stolen_s()
            BENCHMARKS[name](settings)
            stolen = (stolen_s() - before) / (time.monotonic() - started) / (os.cpu_count() or 1)
            if stolen > MAX_STOLEN:
                print(f"\nThe host took {stolen:.0%} of the processors' time, so these figures tell little.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")
