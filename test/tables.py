"""Answers that do not come from atlasfs: tables scanned by brute force, and what lies on the sites' disks."""

import hashlib
import json
import operator
import os
import random
import time
from collections import namedtuple
from datetime import UTC, datetime
from urllib.parse import quote

import rig

HEADER = b"id,time,lon,lat,temp,station\n"
START, SPAN = 1_577_836_800, 90 * 86400  # the first quarter of 2020
STATIONS = ("Oslo", "Suva", "Reno, NV", "Tórshavn")
OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "!=": operator.ne}

Row = namedtuple("Row", "time lon lat temp station line")


def iso(seconds, spelling="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(seconds, UTC).strftime(spelling)


def readings(count, seed=0):
    """Rows all over the globe. A tenth lie on the edge of a cell or of the map, and some lack `temp`."""
    rng = random.Random(seed)
    rows = []
    for number in range(count):
        moment, station = START + rng.randrange(SPAN), rng.choice(STATIONS)
        lon, lat = round(rng.uniform(-180, 180), 4), round(rng.uniform(-90, 90), 4)
        if rng.random() < 0.1:
            lon, lat = rng.randint(-4, 4) * 45.0, rng.randint(-2, 2) * 45.0
        temp = round(rng.gauss(10, 15), 1) if rng.random() < 0.95 else None
        cell = f'"{station}"' if "," in station else station
        line = f"{seed}-{number},{iso(moment)},{lon:.4f},{lat:.4f},{'' if temp is None else temp},{cell}\n"
        rows.append(Row(moment, lon, lat, temp, station, line.encode()))
    return rows


def lines(rows):
    return b"".join(row.line for row in rows)


def csv(rows):
    return HEADER + lines(rows)


def geohash(row, length):
    ranges, values, bits = [[-180.0, 180.0], [-90.0, 90.0]], (row.lon, row.lat), 0
    for step in range(5 * length):
        ends = ranges[step % 2]
        middle = sum(ends) / 2
        high = values[step % 2] >= middle
        ends[not high] = middle
        bits = bits << 1 | high
    return "".join("0123456789bcdefghjkmnpqrstuvwxyz"[bits >> 5 * i & 31] for i in reversed(range(length)))


def bbox_term(west, south, east, north):
    def holds(row):
        inside = west <= row.lon <= east if west <= east else row.lon >= west or row.lon <= east
        return inside and south <= row.lat <= north

    return f"bbox={west},{south},{east},{north}", holds


def time_term(start, end):
    text = "..".join(iso(seconds, "%Y%m%dT%H%M%SZ") for seconds in (start, end))
    return f"time={text}", lambda row: start <= row.time < end


def cell_term(cell, inside=True):
    return f"geohash{'=' if inside else '!='}{cell}", lambda row: (geohash(row, len(cell)) == cell) == inside


def temp_term(sign, value):
    return f"temp{sign}{value}", lambda row: row.temp is not None and OPERATORS[sign](row.temp, value)


def station_term(station):
    return f"station={quote(station)}", lambda row: row.station == station


class View:
    """A view's name, and the rows that it should hold."""

    def __init__(self, *terms):
        self.terms = terms
        self.name = "+" + "+".join(text for text, _ in terms) + ".csv"

    def scan(self, rows):
        return sorted(row.line for row in rows if all(holds(row) for _, holds in self.terms))


def random_view(rng, rows):
    """Its limits are values of `rows`, so that some rows lie exactly on them."""
    one, other = rng.sample(rows, 2)
    terms = [
        bbox_term(one.lon, min(one.lat, other.lat), other.lon, max(one.lat, other.lat)),
        time_term(min(one.time, other.time), max(one.time, other.time)),
        cell_term(geohash(one, rng.randint(1, 2)), inside=rng.random() < 0.7),
        temp_term(rng.choice(list(OPERATORS)), other.temp or 0),
        station_term(one.station),
    ]
    return View(*rng.sample(terms, rng.randint(1, 3)))


def rows_of(view_bytes):
    """The sorted rows of a view of generated readings."""
    header, *rows = view_bytes.splitlines(keepends=True)
    assert header == HEADER
    return sorted(rows)


def digest(view_bytes):
    """The count and hash of a view's rows, as expected.json has them."""
    rows = sorted(view_bytes.split(b"\n")[1:-1])
    return len(rows), hashlib.sha256(b"".join(row + b"\n" for row in rows)).hexdigest()


def published_answers(shared_data, name):
    """{view's name: digest} for one of the public files."""
    answers = {}
    for query in json.loads((shared_data / "records/expected.json").read_text())[name]["queries"]:
        terms = []
        if "bbox" in query:
            terms.append("bbox=" + ",".join(map(str, query["bbox"])))
        if "time" in query:
            terms.append("time=" + "..".join(query["time"]).replace("-", "").replace(":", ""))
        if where := query.get("where"):
            terms.append(f"{quote(where['column'])}{where['op']}{where['value']}")
        answers["+" + "+".join(terms) + ".csv"] = query["count"], query["sha256"]
    return answers


def objects(fed, path, kind=None):
    """What `where` lists, each with the key "disk" for the file that should hold it."""
    found = [each for each in fed.json("where", path)["objects"] if kind in (None, each["kind"])]
    return [each | {"disk": fed.site_root(each["site"]) / each["path"]} for each in found]


def site_of(fed, path):
    """The site of one file, checked against that site's disk."""
    (found,) = objects(fed, path, "file")
    assert found["disk"].stat().st_size == found["bytes"]
    return found["site"]


def on_disk(fed, *sites):
    """Every file in the objects' directories of these sites, or of all."""
    walks = (os.walk(fed.site_root(site) / "atlasfs-objects") for site in sites or fed.sites)
    return {fed.dir / top / name for walk in walks for top, _, names in walk for name in names}


def sites(fed):
    """What `status` says of each site, by name."""
    return {site["name"]: site for site in fed.json("status")["sites"]}


def identity(path):
    """What a backup program goes by."""
    info = os.stat(path)
    return info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns


def flip_byte(path, offset):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0xFF]), offset)


def await_no_strays(fed):
    """Waits until the sites hold just what the catalog lists."""

    def strays():
        return on_disk(fed) ^ {each["disk"] for each in objects(fed, "/")}

    try:
        rig.wait_until(lambda: not strays(), 20, "the sites to hold just what the catalog lists")
    except AssertionError as error:
        error.add_note(f"they differ in {strays()}")
        raise


def rot(path, offset=None):
    """Damages a file as a disk would, leaving its time alone, so that the manager's rounds pass it by."""
    before = path.stat()
    flip_byte(path, before.st_size // 2 if offset is None else offset)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def await_gossip(explain, sites, timeout=30):
    """Waits until the sites have a ledger from after this call, and one graph with all their paths.

    `explain` runs `query --via --explain` on a site.
    """
    start = time.time()

    def settled():
        waited = time.time() - start
        results = [explain(site) for site in sites]
        reports = [json.loads(each.stdout) for each in results if each.returncode == 0]
        graphs = [each["graph"] for each in reports if each["age_seconds"] < waited]
        return (
            len(graphs) == len(sites)
            and len({each["digest"] for each in graphs}) == 1
            and min(each["current_sites"] for each in graphs) >= len(sites)
        )

    rig.wait_until(settled, timeout, "gossip to settle")
