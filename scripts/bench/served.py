"""A federation behind a gateway, for the length of a `with` block."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import targets
from targets import BIN


@dataclass(frozen=True)
class Served:
    mount: Path
    http: str
    hdfs: str
    pid: int

    def ctl(self, *args: str | Path) -> None:
        command: list[str | Path] = [BIN / "atlasctl", "-f", self.mount.parent / "fed", *args]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)

    def settle(self) -> None:
        """So that nothing is left to be done in the background."""
        self.ctl("sync")
        os.sync()


@contextmanager
def running(command: list[str | Path]) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def federation(scratch: Path, sites: int) -> Iterator[Served]:
    """Anybody may write in it."""
    with targets.atlasfs(scratch, "atlasfs", sites - 1) as target:
        target.path.chmod(0o777)
        options = ["--writable", "--http", "127.0.0.1:0", "--hdfs", "127.0.0.1:0", "--cache", str(scratch)]
        with running([BIN / "atlas-gateway", "-f", target.path.parent / "fed", *options]) as gateway:
            assert gateway.stdout
            http, hdfs = (gateway.stdout.readline().strip() for _ in range(2))
            yield Served(target.path, http, hdfs, gateway.pid)
