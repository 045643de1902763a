"""What an idle station sends, and how soon a call that needs the link fails after a cut."""

import errno
import os
import random
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from statistics import median

import trees
from field import RATE_MBIT, ROUND_TRIP_MS, Field, field_with
from report import print_table
from targets import Settings

GOAL_MB, GOAL_S = 5, 1
DAY_S = 86_400
QUIET_S = 10
BEFORE_CUT_S = 1
FILE_BYTES = 1 << 20


def run_idle(settings: Settings) -> None:
    with field_with(settings, "replicas=2") as field, field.station() as station:
        field.link.shape(ROUND_TRIP_MS, RATE_MBIT)
        trees.create(station.path, trees.small_files(10))
        field.settle()
        time.sleep(QUIET_S)
        before = field.link.client.traffic()
        seconds = trees.timed(lambda: time.sleep(settings.idle_s))
        after = field.link.client.traffic()
        if not field.status()["connected"]:
            raise SystemExit("bench: the idle station has lost its link")
    received, sent = ((now - then) / seconds * DAY_S / 1e6 for then, now in zip(before, after, strict=True))
    print(
        f"\n## An idle station\n\nWhat the interface of its machine counted in {settings.idle_s} s, with "
        f"every header, from {QUIET_S} s after its last transfer.\nThe machine runs an agent that dials out, "
        "and the mount."
    )
    row = ["MB a day", *(f"{each:.2f}" for each in (received, sent, received + sent)), f"under {GOAL_MB}"]
    print_table(["Traffic", "Received", "Sent", "Both", "Target"], [row])


CALLS: dict[str, Callable[[Path, int], object]] = {
    "Look up a name": lambda directory, _: os.stat(directory / "other"),
    "List a directory": lambda directory, _: os.listdir(directory),
    "Read an open file": lambda _, fd: os.pread(fd, 4096, FILE_BYTES // 2),
}


def time_failure(field: Field, root: Path, call: Callable[[Path, int], object]) -> tuple[float, str]:
    """Seconds and the error's name. The call is about a new directory, whose file lies at the office."""
    name = uuid.uuid4().hex
    (source := field.scratch / name).mkdir()
    trees.create(source, {"file": random.randbytes(FILE_BYTES), "other": b""})
    field.office.ctl("put", source, f"/{name}")
    field.await_sent()
    with (root / name / "file").open("rb", buffering=0) as file:
        time.sleep(BEFORE_CUT_S)
        with field.cut_off():
            started = time.perf_counter()
            try:
                call(root / name, file.fileno())
            except OSError as error:
                return time.perf_counter() - started, errno.errorcode[error.errno or 0]
    raise SystemExit("bench: a call that needs the link succeeded without it")


def run_cut(settings: Settings) -> None:
    rows = []
    for round_trip_ms, mbit in ((0, None), (ROUND_TRIP_MS, RATE_MBIT)):
        with field_with(settings) as field:
            field.link.shape(round_trip_ms, mbit)
            with field.station():
                for name, call in CALLS.items():
                    rounds = [time_failure(field, field.point, call) for _ in range(settings.rounds)]
                    seconds, errors = zip(*rounds, strict=True)
                    times = [f"{median(seconds):.2f}", f"{max(seconds):.2f}", str(GOAL_S)]
                    rows.append([name, str(round_trip_ms), *times, ", ".join(sorted(set(errors)))])
    print(
        "\n## The first call after a cut\n\nSeconds until a call outside the station's homes fails, when "
        f"packets have just begun to vanish:\nthe median of {settings.rounds} cuts."
    )
    print_table(["Call", "Round trip, ms", "Seconds", "At most", "Target", "Error"], rows)
