"""Hadoop and Spark as scripts/interop.mk installs them, for benchmarks and for test/interop/."""

import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
HOME = CHECKOUT / "build/interop"
PYTHON = HOME / "python/bin/python"
SHELL = "org.apache.hadoop.fs.FsShell"
EXIT_TIMEOUT_S = 60

SPARK_ENVIRONMENT = {
    "SPARK_LOCAL_IP": "127.0.0.1",
    "SPARK_LOCAL_HOSTNAME": "localhost",
    "PYSPARK_PYTHON": str(PYTHON),
}
SPARK_SETTINGS = {
    "spark.master": "local[*]",
    "spark.driver.memory": "4g",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "ERROR",
    "spark.sql.session.timeZone": "UTC",
}


def are_installed() -> bool:
    return (HOME / "python.done").exists() and (HOME / "classes.done").exists()


def java(main: str, *args: object) -> list[str]:
    """A command. The first log4j.properties on the class path is ours."""
    path = os.pathsep.join(map(str, (CHECKOUT / "test/interop", HOME / "classes", HOME / "jars/*")))
    return ["java", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", path, main, *map(str, args)]


@contextmanager
def conversation(command: Sequence[str | Path], directory: Path) -> Iterator[Callable[[str | None], str]]:
    """Runs a program that ends with its input. Gives a function that sends it any line, and reads one."""
    environment = os.environ | SPARK_ENVIRONMENT
    with subprocess.Popen(
        command, cwd=directory, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin

        def ask(line: str | None) -> str:
            assert process.stdin and process.stdout
            if line is not None:
                print(line, file=process.stdin, flush=True)
            if not (answer := process.stdout.readline().strip()):
                raise SystemExit(f"bench: {Path(command[0]).name} failed on {line or 'starting'}")
            return answer

        try:
            yield ask
        finally:
            process.stdin.close()
            try:
                process.wait(EXIT_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()
