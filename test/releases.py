"""Federations as releases wrote them: the archives in fixtures/, and how their manifests describe a tree.

An archive has `fed/` without its keys, `sites/`, and `manifest.json`. write_fixture.py makes one.
"""

import hashlib
import io
import os
import stat
from pathlib import Path

import numpy as np

import tables

DIRECTORY = Path(__file__).resolve().parent / "fixtures"


def describe(path):
    info = path.lstat()
    facts = {
        name: getattr(info, f"st_{name}") for name in ("ino", "nlink", "uid", "gid", "mtime_ns", "ctime_ns")
    }
    facts["mode"] = stat.filemode(info.st_mode)
    if stat.S_ISLNK(info.st_mode):
        return facts | {"target": os.readlink(path)}
    if stat.S_ISREG(info.st_mode):
        facts |= {"size": info.st_size, "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
    return facts | {"xattrs": {name: os.getxattr(path, name).hex() for name in os.listxattr(path)}}


def describe_tree(top):
    return {str(path.relative_to(top)): describe(path) for path in [top, *sorted(top.rglob("*"))]}


def digest_view(name, contents):
    """Neither the order of a table's rows nor the spelling of an array's header is promised."""
    if name.endswith(".csv"):
        return tables.digest(contents)[1]
    if name.endswith(".npy"):
        pixels = np.load(io.BytesIO(contents))
        contents = f"{pixels.dtype.name} {pixels.tolist()}".encode()
    return hashlib.sha256(contents).hexdigest()


def describe_objects(fed):
    return sorted(
        [each["site"], each["path"], each["kind"], each["bytes"]] for each in tables.objects(fed, "/")
    )
