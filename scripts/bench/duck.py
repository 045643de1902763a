"""DuckDB in a process of its own, which stays open so that only its queries are timed."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

HOME = Path(__file__).resolve().parents[2] / "build/duckdb"
SERVER = """
import duckdb, sys, time
connection = duckdb.connect()
connection.execute("SET parquet_metadata_cache = true; SET TimeZone = 'UTC'; SET enable_progress_bar = false")
for statement in sys.stdin:
    start = time.perf_counter()
    (count,) = connection.execute(statement).fetchone()
    print(time.perf_counter() - start, count, flush=True)
"""


def is_installed() -> bool:
    return any(HOME.glob("lib/*/site-packages/duckdb"))


@contextmanager
def started(directory: Path) -> Iterator[Callable[[str], tuple[float, int]]]:
    """Gives a function that runs one line of SQL in `directory`, and returns its seconds and its count."""
    command: list[str | Path] = [HOME / "bin/python", "-c", SERVER]
    with subprocess.Popen(
        command, cwd=directory, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def execute(statement: str) -> tuple[float, int]:
            assert process.stdin and process.stdout
            print(statement, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline().split()):
                raise SystemExit(f"bench: DuckDB failed on {statement}")
            return float(answer[0]), int(answer[1])

        try:
            yield execute
        finally:
            process.kill()
