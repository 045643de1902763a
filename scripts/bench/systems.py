"""Distributed filesystems, each with its servers at one end of a link of its own."""

import shutil
import subprocess
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hosts import Host
from link import Link, linked_hosts
from targets import BIN, TIMEOUT_S, Settings, make_directories, mounted
from trees import fsync

Command = list[str | Path]


class System(ABC):
    """Its servers end with the link's hosts."""

    name: str
    settings: str

    def __init__(self, home: Path, link: Link) -> None:
        self.home = home
        self.link = link

    @abstractmethod
    def start(self) -> None:
        """Returns when a client can write."""

    @abstractmethod
    def mount_command(self, point: Path, options: str) -> Command:
        """One that stays in the foreground."""

    @contextmanager
    def mount(self, options: str = "", host: Host | None = None) -> Iterator[Path]:
        """A new client, with nothing cached."""
        point, _ = make_directories(self.home)
        with (
            (self.home / "clients.log").open("ab") as log,
            (host or self.link.client).entered(),
            mounted(self.mount_command(point, options), point, log),
        ):
            yield point

    def spawn(self, *command: str | Path) -> None:
        with (self.home / "servers.log").open("ab") as log, self.link.server.entered():
            subprocess.run(["setsid", "--fork", *command], stdout=log, stderr=log, check=True)

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not is_ready():
            if time.monotonic() > deadline:
                raise SystemExit(f"bench: {self.name} did not start")
            time.sleep(0.05)

    def is_listening(self, port: int) -> bool:
        return bool(self.link.server.run("ss", "-Htln", f"sport = {port}"))

    def remove_sockets(self) -> None:
        """GlusterFS binds some in /run, whatever directories it is given."""
        for word in self.link.server.run("ss", "-Hxl").split():
            if word.startswith("/") and Path(word).is_socket():
                Path(word).unlink()

    def print_logs(self) -> None:
        for log in [*self.home.glob("*.log"), *self.home.glob("fed/log/*")]:
            tail = log.read_text(errors="replace").splitlines()[-15:]
            print(f"==> {self.name}: {log.name} <==", *tail, sep="\n", file=sys.stderr)


class Atlasfs(System):
    name = "atlasfs"
    settings = "a manager and three sites; invited clients with `access=agent`; all else as by default"
    programs = BIN

    def start(self) -> None:
        fed, server = self.home / "fed", self.link.server
        sites = [f"--site={name}={tempfile.mkdtemp(dir=self.home)}" for name in "abc"]
        server.run(self.programs / "atlasctl", "up", fed, "--listen", server.address, *sites)
        server.run(
            self.programs / "atlasctl",
            "-f",
            fed,
            "invite",
            "--role=client",
            "bench",
            "-o",
            self.home / "conf",
        )

    def mount_command(self, point: Path, options: str) -> Command:
        options = ",".join(filter(None, [f"cache={point.parent}/cache", "access=agent", options]))
        return [self.programs / "atlasfs", self.home / "conf", point, "-f", "-o", options]


class GlusterFS(System):
    name = "GlusterFS"
    PORT = 24007
    VOLUME_OPTIONS = (
        "group=metadata-cache",
        "group=nl-cache",
        "performance.nl-cache-positive-entry=on",
        "performance.readdir-ahead=on",
        "performance.parallel-readdir=on",
        "performance.quick-read=on",
        "performance.qr-cache-timeout=600",
        "performance.write-behind=on",
        "performance.flush-behind=on",
        "performance.write-behind-window-size=16MB",
        "performance.read-ahead=on",
        "performance.read-ahead-page-count=16",
        "cluster.lookup-optimize=on",
        "client.event-threads=4",
        "server.event-threads=4",
    )
    MOUNT_OPTIONS = ("--attribute-timeout=600", "--entry-timeout=600", "--negative-timeout=600")
    settings = f"one brick; `{' '.join(VOLUME_OPTIONS)}`; clients with `{' '.join(MOUNT_OPTIONS)}`"

    def start(self) -> None:
        places = {
            "working-directory": self.home / "state",
            "run-directory": self.home / "run",
            "logging-directory": self.home / "logs",
            "glusterd-sockfile": self.home / "socket",
        }
        options = [f"--xlator-option=management.{name}={path}" for name, path in places.items()]
        self.spawn("glusterd", "--no-daemon", "--log-file=-", f"--pid-file={self.home}/pid", *options)
        self.wait_until(lambda: self.is_listening(self.PORT) and (self.home / "socket").exists())
        self.volume("create", "bench", f"{self.link.server.address}:{self.home}/brick", "force")
        for option in self.VOLUME_OPTIONS:
            self.volume("set", "bench", *option.split("="))
        self.volume("start", "bench")

    def volume(self, *words: str) -> None:
        places = [f"--glusterd-sock={self.home}/socket", f"--log-file={self.home}/cli.log"]
        self.link.server.run("gluster", "--mode=script", *places, "volume", *words)

    def mount_command(self, point: Path, options: str) -> Command:
        source = [f"--volfile-server={self.link.server.address}", "--volfile-id=bench"]
        return ["glusterfs", "--no-daemon", "--log-file=-", *source, *self.MOUNT_OPTIONS, point]


class MooseFS(System):
    name = "MooseFS"
    MASTER_PORT = 9420
    EMPTY_METADATA = Path("/var/lib/mfs/metadata.mfs.empty")
    MOUNT_OPTIONS = (
        "mfsattrcacheto=60,mfsentrycacheto=60,mfsdirentrycacheto=60,mfsnegentrycacheto=60,"
        "mfsfsyncmintime=5,mfsreadaheadleng=2097152,mfsnoxattrs,mfsnoposixlocks,mfsnobsdlocks,mfsnice=0"
    )
    settings = f"a master and one chunk server; goal 1; clients with `{MOUNT_OPTIONS}`"

    def start(self) -> None:
        home, server = self.home, self.link.server
        (home / "chunks").mkdir()
        (home / "disks").write_text(f"{home}/chunks\n")
        (home / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
        shutil.copy(self.EMPTY_METADATA, home / "metadata.mfs")
        self.serve("mfsmaster", EXPORTS_FILENAME=home / "exports", ATIME_MODE="4")
        self.wait_until(lambda: self.is_listening(self.MASTER_PORT))
        self.serve("mfschunkserver", HDD_CONF_FILENAME=home / "disks", MASTER_HOST=server.address)
        with self.mount() as root:
            self.link.client.run("mfssetgoal", "1", root)
            self.wait_until(lambda: shutil.disk_usage(root).free > 0)
            (root / "ready").write_bytes(b"x")
            fsync(root / "ready")  # Waits until the master will place a chunk.

    def serve(self, program: str, **own: str | Path) -> None:
        common = {"WORKING_USER": "root", "WORKING_GROUP": "root", "NICE_LEVEL": 0, "DATA_PATH": self.home}
        config = self.home / f"{program}.cfg"
        config.write_text("".join(f"{key} = {value}\n" for key, value in {**common, **own}.items()))
        self.spawn(program, "-f", "-c", config)

    def mount_command(self, point: Path, options: str) -> Command:
        return ["mfsmount", point, "-f", "-H", self.link.server.address, "-o", self.MOUNT_OPTIONS]


def peers(settings: Settings) -> list[type[System]]:
    return [GlusterFS, MooseFS] if settings.peers else []


def everyone(settings: Settings) -> list[type[System]]:
    return [Atlasfs, *peers(settings)]


@contextmanager
def running(kind: type[System], settings: Settings) -> Iterator[System]:
    print(f"starting {kind.name}", file=sys.stderr)
    with linked_hosts() as link:
        system = kind(Path(tempfile.mkdtemp(dir=settings.scratch)), link)
        try:
            system.start()
            yield system
        except (Exception, SystemExit):
            system.print_logs()
            raise
        finally:
            system.remove_sockets()
