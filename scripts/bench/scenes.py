"""Windows of a large scene, beside GDAL on the striped original and on a Cloud Optimized GeoTIFF."""

import multiprocessing
import os
import subprocess
import time
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

import numpy as np
from osgeo import gdal

import landscape
from landscape import Window
from link import ROUND_TRIP_MS
from report import figure, print_table, ratio
from systems import Atlasfs, System, running
from targets import BIN, Settings, make_directories, mounted
from tiles import ctl, drop_caches
from wan_transfer import RATE_MBIT

PORT = 8000
NGINX = """
pid {home}/nginx.pid; user root; events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 1000000;
    client_body_temp_path {home}; proxy_temp_path {home}; fastcgi_temp_path {home};
    uwsgi_temp_path {home}; scgi_temp_path {home};
    server {{ listen {address}:{port}; root {home}; }}
}}
"""
THREADS = {"GDAL_NUM_THREADS": "ALL_CPUS"}
OVER_HTTP = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "GDAL_INGESTED_BYTES_AT_OPEN": "131072",
    "no_proxy": "*",
}
# GDAL is timed with each, and its best counts.
STRIPED_SETTINGS: list[dict[str, str]] = [{}, {"GTIFF_DIRECT_IO": "YES"}]
COG_SETTINGS: list[dict[str, str]] = [{}, THREADS]

Reading = tuple[float, int]  # Seconds, and a checksum of the pixels.


def read_file(path: str, windows: list[Window], settings: dict[str, str]) -> Reading:
    """Opening is timed once, and the shearing of a diagonal not at all."""
    os.environ.update(settings)
    start, checksum = time.perf_counter(), 0
    dataset = gdal.Open(path)
    seconds = time.perf_counter() - start
    for window in windows:
        start = time.perf_counter()
        parts = [
            dataset.ReadAsArray(step.x, step.y, step.width, step.height, band_list=step.bands)
            for step in window.steps()
        ]
        seconds += time.perf_counter() - start
        if window.diagonal:
            parts = [
                part[:, row : row + 1, row : row + window.width]
                for part in parts
                for row in range(part.shape[1])
            ]
        checksum = zlib.crc32(np.concatenate(parts, 1).data, checksum)
    return seconds, checksum


def read_views(path: str, windows: list[Window], _settings: dict[str, str]) -> Reading:
    seconds, checksum = 0.0, 0
    for window in windows:
        start = time.perf_counter()
        pixels = gdal.Open(path + window.terms()).ReadAsArray()
        seconds += time.perf_counter() - start
        checksum = zlib.crc32(pixels.data, checksum)
    return seconds, checksum


def forked() -> ProcessPoolExecutor:
    """GDAL's threads would not survive a fork, so this process never starts them."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


class Bench:
    def __init__(self, system: System, settings: Settings) -> None:
        self.system = system
        self.rounds = settings.rounds
        self.checksums: dict[tuple[Window, ...], int] = {}

    def once(
        self, read: Callable[..., Reading], path: str, windows: list[Window], settings: dict[str, str]
    ) -> float:
        """In a new process, so that GDAL has nothing cached either."""
        drop_caches()
        with (
            self.system.link.client.entered(),
            forked() as pool,
        ):
            pool.submit(
                read_file, str(self.system.home / "small.tif"), [Window(0, 0, 9, 9)], settings
            ).result()
            seconds, checksum = pool.submit(read, path, windows, settings).result()
        if self.checksums.setdefault(tuple(windows), checksum) != checksum:
            raise SystemExit(f"bench: {path} gave other pixels")
        return seconds

    def gdal(self, path: str, windows: list[Window], choices: list[dict[str, str]]) -> float:
        tried = [self.once(read_file, path, windows, settings) for settings in choices]
        best = choices[tried.index(min(tried))]
        return median(
            [min(tried), *(self.once(read_file, path, windows, best) for _ in range(self.rounds - 1))]
        )

    @contextmanager
    def local_mount(self) -> Iterator[tuple[Path, int]]:
        point, _ = make_directories(self.system.home)
        command: list[str | Path] = [
            BIN / "atlasfs",
            self.system.home / "fed",
            point,
            "-f",
            "-o",
            f"cache={point.parent}/cache",
        ]
        with self.system.link.server.entered(), mounted(command, point) as pid:
            yield point, pid

    def ours(self, windows: list[Window], far: bool = False) -> float:
        def with_new_mount() -> float:
            if far:
                with self.system.mount() as root:
                    return self.once(read_views, f"{root}/scene.tif", windows, {})
            with self.local_mount() as (root, _):
                return self.once(read_views, f"{root}/scene.tif", windows, {})

        return median(with_new_mount() for _ in range(self.rounds))


def peak_mib(pid: int | str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def organize(system: System, order: str) -> list[str]:
    """Seconds, the organiser's peak memory, and the bricks' share of the scene's bytes."""
    start, peak = time.perf_counter(), 0.0
    ctl(system, "policy", "set", "/", "layout=raster", f"access={order}")
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(ctl, system, "sync")
        while not done.done():
            with suppress(OSError, IndexError, subprocess.CalledProcessError):
                peak = max(
                    peak,
                    peak_mib(
                        subprocess.check_output(
                            ["pgrep", "-nf", f"^{BIN}/atlas-organize-raster"], text=True
                        ).strip()
                    ),
                )
            time.sleep(0.5)
        done.result()
    seconds = time.perf_counter() - start
    stored = sum(path.stat().st_size for path in system.home.glob("*/atlasfs-*/**/*") if path.is_file())
    return [
        order,
        figure(seconds),
        figure(peak),
        figure(stored / (system.home / "striped.tif").stat().st_size * 100 - 100),
    ]


def read_everything(bench: Bench) -> str:
    drop_caches()
    with bench.local_mount() as (root, pid):
        start = time.perf_counter()
        subprocess.run(["cat", root / "scene.tif+scale=1.tif"], stdout=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - start
        return f"The whole scene as one view takes {figure(seconds)} s, and {figure(peak_mib(pid))} MiB."


def across_the_link(bench: Bench, order: str, windows: list[Window]) -> list[str]:
    link, row = bench.system.link, [order]
    url = f"/vsicurl/http://{link.server.address}:{PORT}/cog.tif"
    for mbit in (None, RATE_MBIT):
        link.shape(ROUND_TRIP_MS, mbit)
        theirs = bench.gdal(url, windows, [OVER_HTTP | each for each in COG_SETTINGS])
        ours = bench.ours(windows, far=True)
        row += [f"{theirs:.2f}", f"{ours:.2f}", ratio(theirs, ours)]
    link.shape(0)
    return row


def measure(bench: Bench, side: int) -> None:
    system, home = bench.system, bench.system.home
    patterns, analyses = landscape.patterns(side), landscape.analyses(side)
    striped = {
        name: bench.gdal(f"{home}/striped.tif", windows, STRIPED_SETTINGS)
        for name, windows in patterns.items()
    }
    cog = {name: bench.gdal(f"{home}/cog.tif", windows, COG_SETTINGS) for name, windows in patterns.items()}
    local, organizing, far, programs = {}, [], [], []
    for order in patterns:
        organizing.append(organize(system, order))
        local[order] = {name: bench.ours(windows) for name, windows in patterns.items()}
        far.append(across_the_link(bench, order, patterns[order]))
        for name, (suited, windows) in analyses.items():
            if suited == order:
                theirs, ours = (
                    bench.gdal(f"{home}/striped.tif", windows, STRIPED_SETTINGS),
                    bench.ours(windows),
                )
                programs.append([f"{name}, in {order}", f"{theirs:.2f}", f"{ours:.2f}", ratio(theirs, ours)])
    rows = [
        [name, *(f"{each[pattern]:.2f}" for pattern in patterns)]
        for name, each in {
            "GDAL, striped": striped,
            "GDAL, COG": cog,
            **{f"access={order}": each for order, each in local.items()},
        }.items()
    ]
    for name, peer in {"striped (target 5)": striped, "COG (target 1)": cog}.items():
        rows.append(
            [f"Matching order beside {name}", *(ratio(peer[each], local[each][each]) for each in patterns)]
        )
    print_table(["Local, seconds", *patterns], rows)
    print_table(
        [
            f"At {ROUND_TRIP_MS} ms, seconds (target 1.5)",
            "COG",
            "View",
            "Ratio",
            f"COG at {RATE_MBIT} Mbit/s",
            "View",
            "Ratio",
        ],
        far,
    )
    print_table(["Reading for, seconds (target 1.5)", "Striped", "Views", "Ratio"], programs)
    print_table(["Organising", "Seconds", "MiB (target under 512)", "Stored, % of the scene"], organizing)
    print(f"\n{read_everything(bench)}")


def run(settings: Settings) -> None:
    side = settings.scene_side
    with running(Atlasfs, settings) as system:
        home = system.home
        landscape.write_striped(home / "striped.tif", side)
        landscape.write_striped(home / "small.tif", 16)
        with forked() as pool:
            pool.submit(landscape.write_cog, home / "cog.tif", home / "striped.tif").result()
        sizes = [(home / name).stat().st_size / 1e9 for name in ("striped.tif", "cog.tif")]
        print(
            f"\n## Rasters\n\n{side:,} pixels a side, {landscape.BANDS} bands, "
            f"{sizes[0]:.2f} GB; as a COG, {sizes[1]:.2f} GB."
        )
        ctl(system, "put", home / "striped.tif", "/scene.tif")
        (home / "nginx.conf").write_text(
            NGINX.format(home=home, address=system.link.server.address, port=PORT)
        )
        system.spawn("/usr/sbin/nginx", "-e", "stderr", "-c", home / "nginx.conf")
        system.wait_until(lambda: system.is_listening(PORT))
        measure(Bench(system, settings), side)
