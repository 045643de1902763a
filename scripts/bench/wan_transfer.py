"""One large file across a link that is both slow and far."""

import os
import random
from pathlib import Path

from link import ROUND_TRIP_MS, linked_hosts, to_mbit
from report import ABSENT, figure, print_table, ratio
from systems import Atlasfs, System, everyone, running
from targets import Settings
from trees import timed

RATE_MBIT = 200
LINK_GOAL = 0.9
PEER_SHARE = 8


def write(path: Path, blocks: list[bytes]) -> None:
    with path.open("wb") as file:
        file.writelines(blocks)
        file.flush()
        os.fsync(file.fileno())


def read(path: Path, blocks: list[bytes]) -> None:
    with path.open("rb") as file:
        if any(file.read(len(block)) != block for block in blocks) or file.read(1):
            raise SystemExit(f"bench: {path} is not as written")


def measure(system: System, size_mib: int) -> dict[str, float]:
    blocks = [random.randbytes(1 << 20) for _ in range(size_mib)]
    system.link.shape(ROUND_TRIP_MS, RATE_MBIT)
    with system.mount() as root:
        write_s = timed(lambda: write(root / "large", blocks))
    with system.mount() as root:
        read_s = timed(lambda: read(root / "large", blocks))
    return {"write": to_mbit(size_mib, write_s), "cold read": to_mbit(size_mib, read_s)}


def run(settings: Settings) -> None:
    with linked_hosts() as link:
        link.shape(ROUND_TRIP_MS, RATE_MBIT)
        tcp = link.measure_mbit(settings.transfer_mib)
    rows = [["Plain TCP", str(settings.transfer_mib), figure(tcp), ABSENT, ratio(tcp, RATE_MBIT), ABSENT]]
    for kind in everyone(settings):
        size_mib = settings.transfer_mib if kind is Atlasfs else max(1, settings.transfer_mib // PEER_SHARE)
        goal = f"{LINK_GOAL:.2f}" if kind is Atlasfs else ABSENT
        with running(kind, settings) as system:
            for work, mbit in measure(system, size_mib).items():
                shares = [ratio(mbit, tcp), ratio(mbit, RATE_MBIT)]
                rows.append([f"{kind.name}, {work}", str(size_mib), figure(mbit), *shares, goal])
    print(
        f"\n## One large file at {ROUND_TRIP_MS} ms and {RATE_MBIT} Mbit/s\n\nFrom open to close, 1 MiB a "
        "call. The write includes an fsync, and the read is by a new client.\n"
        "The link's rate counts packet headers, so plain TCP stays below it too."
    )
    print_table(["Work", "MiB", "Mbit/s", "/ plain TCP", "/ link", "Target"], rows)
