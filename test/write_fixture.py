"""Writes this release's archive in fixtures/. Run it with `make fixture`, as root.

It works in namespaces of its own, with a tmpfs on /srv, so that nothing in the archive tells of the machine.
"""

import io
import json
import os
import socket
from pathlib import Path

import numpy as np

import packs
import rasters
import releases
import rig
import tables

CLONE_NEWNS, CLONE_NEWUTS, CLONE_NEWNET = 0x20000, 0x4000000, 0x40000000
MIB = 1 << 20
POLICIES = []


def directory(fed, name, *policy):
    (top := fed.mounts[0].path / name).mkdir()
    fed.ctl("policy", "set", top, *policy)
    POLICIES.extend((name, f"user.atlas.{each.partition('=')[0]}") for each in policy)
    return top


def write(top, files):
    """Returns the files by their whole paths."""
    return {top / name: contents for name, contents in packs.write_tree(top, files).items()}


def write_plain(fed):
    top = directory(fed, "plain", "layout=plain", "quota=1G")
    # No two blocks are alike, and yet it compresses to little.
    numbered = b"".join(b"%07d\n" % block * 8192 for block in range(3 * MIB // 65536))
    files = write(top, {"note.txt": b"kept\n", "empty": b"", os.fsdecode(b"d\xc3\xa9j\xe0/vu"): b"not UTF-8"})
    files |= write(directory(fed, "plain/spread", "spread=3"), {"large.bin": numbered})
    files |= write(directory(fed, "plain/replicas", "replicas=2"), {"twice.bin": bytes(range(256)) * 9})
    with rig.opened(top / "sparse") as fd:
        os.pwrite(fd, b"end", MIB)
    files[top / "sparse"] = bytes(MIB) + b"end"
    os.link(top / "note.txt", top / "link.txt")
    os.symlink("replicas/twice.bin", top / "symlink")
    os.mkfifo(top / "fifo")
    os.setxattr(top / "note.txt", "user.origin", b"\0generated\xff")
    os.chown(top / "note.txt", 1234, 5678)
    os.chmod(top / "note.txt", 0o2750)
    os.utime(top / "empty", ns=(0, 1_580_515_200_123_456_789))
    return files, {}


def write_records(fed):
    rows = tables.readings(600)
    files = write(directory(fed, "records", "layout=records"), {"readings.csv": tables.csv(rows)})
    views = [
        tables.View(tables.bbox_term(-125, 10, -60, 70)),
        tables.View(tables.time_term(1580515200, 1583020800), tables.temp_term(">=", 12.5)),
    ]
    assert all(view.scan(rows) for view in views)
    return files, {f"records/{view.name}": tables.HEADER + b"".join(view.scan(rows)) for view in views}


def write_packed(fed):
    small = {f"{number % 3}/{number}.txt": b"%d " % (number % 10) * 50 for number in range(12)}
    return write(directory(fed, "packed", "layout=packed", "replicas=2"), small), {}


def write_tiles(fed):
    top, tile = directory(fed, "tiles", "layout=tiles"), "4/8/5.png"
    tiles = packs.pyramid(4, range(6, 10), range(4, 6), size=200)
    files = write(top, tiles)
    for contents in (b"second edition", b"third edition"):
        fed.ctl("sync")
        files |= write(top, {tile: contents})
    return files, {
        f"tiles/{tile}+version=2.png": b"second edition",
        f"tiles/{tile}+version=3.png": tiles[tile],
    }


def write_raster(fed):
    band, line, column = np.indices((2, 200, 300))
    pixels = (band * 1000 + line * 3 + column).astype("uint16")
    scene = rasters.write_scene(fed.dir / "scene.tif", pixels, options=["COMPRESS=DEFLATE", "PREDICTOR=2"])
    files = write(directory(fed, "raster", "layout=raster"), {"scene.tif": scene.read_bytes()})
    np.save(window := io.BytesIO(), pixels[1:, 90:138, 100:164])
    return files, {"raster/scene.tif+window=100,90,64,48+bands=2.npy": window.getvalue()}


def fill(fed):
    """Returns the manifest, having checked that it describes what was written."""
    top, manifest = fed.mount().path, {"views": {}}
    written = [
        writer(fed) for writer in (write_plain, write_records, write_packed, write_tiles, write_raster)
    ]
    fed.ctl("sync")
    fed.ctl("backup", "--to-sites")
    assert {each["kind"] for each in tables.objects(fed, "/")} == {"file", "pack", "chunk", "bricks"}
    assert len(fed.json("where", "/plain/spread")["sites"]) == 3
    assert len(fed.json("where", "/plain/replicas")["sites"]) == 2
    for files, views in written:
        assert {path: path.read_bytes() for path in files} == files
        for name, expected in views.items():
            manifest["views"][name] = releases.digest_view(name, expected)
            assert releases.digest_view(name, (top / name).read_bytes()) == manifest["views"][name], name
    tree = releases.describe_tree(top)
    # Policies are not among the attributes that are listed.
    for name, key in POLICIES:
        tree[name]["xattrs"][key] = os.getxattr(top / name, key).hex()
    return manifest | {"tree": tree, "objects": releases.describe_objects(fed)}


def archive(fed, manifest, path):
    (fed.dir / "manifest.json").write_text(json.dumps(manifest, indent=1))
    catalog = [name for name in ("fed/catalog.db", "fed/catalog.db-wal") if (fed.dir / name).exists()]
    names = ["manifest.json", "fed/federation.conf", *catalog, "sites"]
    # This format keeps nanoseconds, without which every object would seem to have been changed.
    rig.run("tar", "--create", "--xz", "--format=posix", "--file", path, *names, cwd=fed.dir)


def main():
    rig.check_libc(rig.libc.unshare(CLONE_NEWNS | CLONE_NEWUTS | CLONE_NEWNET))
    rig.run("mount", "--make-rprivate", "/")
    rig.run("mount", "-t", "tmpfs", "-o", "size=1G", "fixture", "/srv")
    Path("/srv/boot_id").write_text("fixture\n")
    rig.run("mount", "--bind", "/srv/boot_id", "/proc/sys/kernel/random/boot_id")
    rig.run("ip", "link", "set", "lo", "up")
    socket.sethostname("fixture")
    os.umask(0o022)
    rig.Federation.scratch = Path("/srv")
    with rig.Federation() as fed:
        manifest = fill(fed.up())
        fed.stop_in_order()
        version = fed.run("atlasctl", "--version").stdout.split()[1]
        archive(fed, manifest, path := releases.DIRECTORY / f"federation-{version}.tar.xz")
    print(f"{path.name}: {path.stat().st_size} bytes")


if __name__ == "__main__":
    main()
