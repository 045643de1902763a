"""This build beside an earlier release, on the work that a change to durability could slow."""

import random
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import wan_transfer
import wan_write
from link import ROUND_TRIP_MS, to_mbit
from report import figure, print_table, ratio
from systems import Atlasfs, System, running
from targets import Settings
from trees import timed

LINES = 20_000


def transfer(system: System, blocks: list[bytes], round_trip_ms: int, mbit: int | None) -> list[float]:
    name = uuid.uuid4().hex
    system.link.shape(round_trip_ms, mbit)
    with system.mount() as root:
        write_s = timed(lambda: wan_transfer.write(root / name, blocks))
    with system.mount() as root:
        read_s = timed(lambda: wan_transfer.read(root / name, blocks))
        (root / name).unlink()
    return [to_mbit(len(blocks), write_s), to_mbit(len(blocks), read_s)]


def append_lines(system: System) -> list[float]:
    def write(path: Path) -> None:
        with path.open("ab", buffering=0) as log:
            for _ in range(LINES):
                log.write(bytes(100))

    name = uuid.uuid4().hex
    system.link.shape(ROUND_TRIP_MS)
    with system.mount() as root:
        wan_transfer.write(root / name, [b"first"])
        return [LINES / timed(lambda: write(root / name))]


def run(settings: Settings) -> None:
    if not settings.baseline:
        print("\nwan-release is left out: --baseline must name the programs of an earlier release.")
        return
    baseline: Path = settings.baseline

    class Earlier(Atlasfs):
        programs = baseline

    files = wan_write.creating(settings.files)
    blocks = [random.randbytes(1 << 20) for _ in range(settings.transfer_mib)]
    link = f"{ROUND_TRIP_MS} ms and {wan_transfer.RATE_MBIT} Mbit/s"
    works: dict[tuple[str, ...], Callable[[System], list[float]]] = {
        (f"Creates a second at {ROUND_TRIP_MS} ms",): lambda system: [
            wan_write.measure(system, files, ROUND_TRIP_MS)
        ],
        (f"Appends of 100 bytes a second at {ROUND_TRIP_MS} ms",): append_lines,
        (f"Large write at {link}, Mbit/s", f"Large read at {link}, Mbit/s"): partial(
            transfer, blocks=blocks, round_trip_ms=ROUND_TRIP_MS, mbit=wan_transfer.RATE_MBIT
        ),
        ("Large write with no delay, Mbit/s", "Large read with no delay, Mbit/s"): partial(
            transfer, blocks=blocks, round_trip_ms=0, mbit=None
        ),
    }
    ours: dict[str, list[float]] = {name: [] for names in works for name in names}
    theirs: dict[str, list[float]] = {name: [] for name in ours}
    with running(Atlasfs, settings) as new, running(Earlier, settings) as old:
        sides = [(new, ours), (old, theirs)]
        for names, work in works.items():
            for _ in range(settings.rounds):
                sides.reverse()
                for system, results in sides:
                    for name, result in zip(names, work(system), strict=True):
                        results[name].append(result)
    print(f"\n## Beside an earlier release\n\nThe median of {settings.rounds} rounds, taken in turns.")
    rows = [
        [
            name,
            figure(median(ours[name])),
            figure(median(theirs[name])),
            ratio(median(ours[name]), median(theirs[name])),
        ]
        for name in ours
    ]
    print_table(["Work", "This build", "Earlier", "Ratio"], rows)
