"""Random tiles over HTTP, beside nginx serving them as local files."""

import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

import records
import served
import tiles
from pyramid import Pyramid, name_of
from report import figure, print_table, ratio
from targets import TIMEOUT_S, Settings

CONNECTIONS = 64
SECONDS = 10
CHECKED_TILES = 2000
NGINX = """
daemon off; pid {home}/nginx.pid; worker_processes auto; {user}
events {{ worker_connections 1024; }}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
    client_body_temp_path {home}; proxy_temp_path {home}; fastcgi_temp_path {home};
    uwsgi_temp_path {home}; scgi_temp_path {home};
    types {{ image/png png; }}
    server {{ listen 127.0.0.1:{port} reuseport; root {home}/www; }}
}}
"""
WRK = """
local requests, threads = {}, 0
function setup(thread)
    threads = threads + 1
    thread:set("number", threads)
end
function init(args)
    for path in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", path) end
    math.randomseed(os.time() * 1000 + number)
end
function request() return requests[math.random(#requests)] end
function done(summary, latency)
    local e = summary.errors
    local errors = e.connect + e.read + e.write + e.status + e.timeout
    print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000, errors)
end
"""


@contextmanager
def nginx(home: Path) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    user = "user root;" if os.geteuid() == 0 else ""
    (settings := home / "nginx.conf").write_text(NGINX.format(home=home, port=port, user=user))
    with served.running(["/usr/sbin/nginx", "-e", "stderr", "-c", settings]):
        deadline = time.monotonic() + TIMEOUT_S
        while not (home / "nginx.pid").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        yield f"http://127.0.0.1:{port}"


def check(url: str, pyramid: Pyramid) -> None:
    with closing(HTTPConnection(url.removeprefix("http://"))) as connection:
        for place in random.Random(1).choices(list(pyramid.ranges), k=CHECKED_TILES):
            connection.request("GET", f"/tiles/{name_of(place)}")
            if connection.getresponse().read() != pyramid.contents(place):
                raise SystemExit(f"bench: {url} gave other bytes for {name_of(place)}")


def load(scratch: Path, url: str) -> list[float]:
    """Tiles a second, the 99th percentile of their milliseconds, and the errors."""
    options = [
        f"-t{min(os.cpu_count() or 1, CONNECTIONS)}",
        f"-c{CONNECTIONS}",
        f"-d{SECONDS}",
        "--timeout",
        "10s",
        "-s",
        str(scratch / "random.lua"),
    ]
    output = subprocess.check_output(["wrk", *options, url, "--", str(scratch / "paths")], text=True)
    return [float(word) for word in output.splitlines()[-1].split()]


def measure(settings: Settings, urls: list[str]) -> list[list[list[float]]]:
    return [[load(settings.scratch, url) for url in urls] for _ in range(1 + settings.rounds)]


def run(settings: Settings) -> None:
    print("\n## Tiles over HTTP")
    scratch, pyramid = settings.scratch, Pyramid(settings.tiles)
    pyramid.write_tar(archive := scratch / "tiles.tar")
    (scratch / "www").mkdir()
    tiles.untar(archive, scratch / "www/tiles")
    (scratch / "paths").write_text("".join(f"/tiles/{name_of(place)}\n" for place in pyramid.ranges))
    (scratch / "random.lua").write_text(WRK)
    with served.federation(scratch, 1) as ours, nginx(scratch) as theirs:
        ours.ctl("policy", "set", "/", "layout=tiles")
        ours.ctl("put", archive, "/tiles")
        archive.unlink()
        ours.settle()
        first, *rounds = measure(settings, [theirs, ours.http])
        resident_mib = records.field_of(Path(f"/proc/{ours.pid}/status"), "VmRSS") / 1024
        for url in (theirs, ours.http):
            check(url, pyramid)
    rates, delays = ([median(each[system][at] for each in rounds) for system in range(2)] for at in range(2))
    errors = [sum(each[system][2] for each in (first, *rounds)) for system in range(2)]
    rows = [
        ["Tiles a second", *map(figure, rates), ratio(rates[1], rates[0]), "0.7"],
        [
            f"In the first {SECONDS} s",
            *(figure(each[0]) for each in first),
            ratio(first[1][0], first[0][0]),
            "",
        ],
        ["99th percentile, ms", *map(figure, delays), "", ""],
        ["Resident memory, MiB", "", figure(resident_mib), "", ""],
        ["Errors", *(f"{each:.0f}" for each in errors), "", "0"],
    ]
    print_table(
        [f"{settings.tiles:,} tiles, {CONNECTIONS} connections", "nginx", "atlasfs", "Ratio", "Target"], rows
    )
