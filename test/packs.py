"""What the tests of packs, versions, tiles and archives share."""

import math
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from steps import contents_for
from tables import objects


def laid_out(fed, *policy, mount=0):
    """A new directory with this policy, on one of the federation's mounts."""
    top = Path(tempfile.mkdtemp(dir=fed.mounts[mount].path))
    top.chmod(0o755)
    fed.ctl("policy", "set", top, *policy)
    return top


def write_tree(top, files):
    for name, data in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data)
    return files


def read_tree(top):
    return {str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def pyramid(zoom, columns, rows, size=600):
    return {f"{zoom}/{x}/{y}.png": contents_for((zoom, x, y), size) for x in columns for y in rows}


def kinds(fed, path):
    return sorted(each["kind"] for each in objects(fed, path))


def stored_bytes(fed, path):
    return sum(each["disk"].stat().st_size for each in objects(fed, path))


def where_in_packs(fed, top, files):
    """For each file, the one pack that its bytes are in and where, found by reading the sites' disks."""
    packs = {each["disk"]: each["disk"].read_bytes() for each in objects(fed, top, "pack")}
    places = {}
    for name, data in files.items():
        found = [(pack, held.rfind(data)) for pack, held in packs.items() if data in held]
        places[name] = max(found, key=lambda place: int(place[0].name.split("-")[0], 16))
    return places


def mbtiles_rows(path, table="tiles"):
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return {row[:-1]: row[-1] for row in db.execute(f"SELECT * FROM {table}")}


def make_mbtiles(path, rows, metadata=(), more=""):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("CREATE TABLE tiles(zoom_level, tile_column, tile_row, tile_data)")
        db.execute("CREATE TABLE metadata(name, value)")
        db.executemany("INSERT INTO tiles VALUES(?, ?, ?, ?)", rows)
        db.executemany("INSERT INTO metadata VALUES(?, ?)", metadata)
        db.executescript(more)
    return path


def tile_at(zoom, lon, lat):
    """Its column and its row from the north."""
    north = math.asinh(math.tan(math.radians(lat))) / math.pi
    return int((lon + 180) / 360 * 2**zoom), int((1 - north) / 2 * 2**zoom)
