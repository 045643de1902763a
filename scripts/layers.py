#!/usr/bin/python3
"""Checks that no source file includes or calls anything in a layer above its own, and that all SQL is in
the catalog. `make lint` runs it.

Folders on the same row of a table may not use each other either. docs/architecture.md describes the layers.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# Lowest first.
FOLDERS = ["base", "geo", "placement proto", "dcm rmm", "client mdm site", "station", "cli fuse gateway sim"]

# The layers within a folder, lowest first. Each is a directory, or a file without its suffix.
LAYERS = {
    "mdm": "store catalog core sites namespace integrity replication packs organize views jobs recovery "
    "service main",
    "client": "types objects session readcache file namespace raster views client metrics",
    "station": "rows state creates database outbox upkeep terms fetch rescue listener calls station",
    "cli": "output command watch stations backlog status_json deploy transfer commands main",
}

# Folders in which no files may call each other in a circle, even within a layer.
ACYCLIC = ["cli"]

# The only layers that may run statements.
SQL_LAYERS = [Path("mdm/store"), Path("mdm/catalog"), Path("station/rows")]
SQL_CALL = re.compile(r"(store|catalog)_(run|change|select|number|get|collect|insert_all)(_values)?")

NOT_CODE = re.compile(r"""/\*.*?\*/|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""", re.DOTALL)
INCLUDE = re.compile(r'^#include "([\w/]+\.h)"', re.MULTILINE)
DEFINITION = re.compile(r"^(?!static|typedef)(?:\w[\w *]*[ *])?([a-z]\w*)\([^;{]*\)\n\{", re.MULTILINE)
STATIC = re.compile(r"^static [^(=;]*?(\w+)\(", re.MULTILINE)
# A call or a declaration. A function that is only passed by name still needs a declaration, or an include.
USE = re.compile(r"(?<![\w.>])(\w+)\(")


def floor_of(path: Path) -> int:
    return next(floor for floor, row in enumerate(FOLDERS) if path.parts[0] in row.split())


def layer_of(path: Path) -> int:
    if path.parts[0] not in LAYERS:
        return 0
    name = Path(path.parts[1]).stem
    layers = LAYERS[path.parts[0]].split()
    if name not in layers:
        sys.exit(f"{path} is in no layer. Move it into one, or add a layer to {Path(__file__).name}.")
    return layers.index(name)


def may_use(user: Path, used: Path) -> bool:
    if user.parts[0] != used.parts[0]:
        return floor_of(used) < floor_of(user)
    return layer_of(used) <= layer_of(user)


def violations(root: Path) -> Iterator[str]:
    texts = {
        path.relative_to(root): path.read_text()
        for folder in " ".join(FOLDERS).split()
        for path in sorted((root / folder).rglob("*.[ch]"))
    }
    code = {path: NOT_CODE.sub("", text) for path, text in texts.items()}
    homes: dict[str, list[Path]] = {}
    for path, text in code.items():
        for name in DEFINITION.findall(text):
            homes.setdefault(name, []).append(path)
    calls: dict[Path, set[Path]] = {}
    for path, text in texts.items():
        for header in INCLUDE.findall(text):
            if not may_use(path, Path(header)):
                yield f"{path} includes {header}, which is not below it"
        used = set(USE.findall(code[path])) - set(STATIC.findall(code[path]))
        if path.parts[0] in ("mdm", "station") and not {path.parent, path.with_suffix("")} & set(SQL_LAYERS):
            for name in sorted(filter(SQL_CALL.fullmatch, used)):
                yield f"{path} runs SQL with {name}(), which only the catalog may"
        for name in sorted(used & homes.keys()):
            # Between folders, the includes tell all.
            near = [home for home in homes[name] if home.parts[0] == path.parts[0]]
            if near and not any(may_use(path, home) for home in near):
                yield f"{path} uses {name}() of {near[0]}, which is not below it"
            if path.parts[0] in ACYCLIC and path not in near:
                calls.setdefault(path, set()).update(near)
    try:
        TopologicalSorter(calls).prepare()
    except CycleError as error:
        yield "these call each other in a circle: " + ", ".join(map(str, error.args[1][1:]))


def main() -> None:
    found = list(violations(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parents[1]))
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
