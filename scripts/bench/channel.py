"""A manager with no sites and no mounts, and a gRPC channel to it."""

import configparser
import importlib
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from targets import BIN

PROTO = Path(__file__).resolve().parents[2] / "proto"
CALL_TIMEOUT_S = 120


class Manager:
    """Calls take and give serialised messages, so that Python's work can stay off the clock."""

    def __init__(self, channel: Any, pid: int) -> None:
        self.pid = pid
        self.ops: Any = importlib.import_module("ops_pb2")
        self.messages: Any = importlib.import_module("manager_pb2")
        names = ("Commit", "Reserve", "Lookup")
        self.methods = {name: channel.unary_unary(f"/atlas.Manager/{name}") for name in names}

    def call(self, method: str, request: bytes) -> bytes:
        reply: bytes = self.methods[method](request, timeout=CALL_TIMEOUT_S)
        return reply

    def reserve(self, count: int) -> int:
        """The first of `count` inode numbers."""
        reply = self.call("Reserve", self.messages.ReserveRequest(count=count).SerializeToString())
        return int(self.messages.Reservation.FromString(reply).first)

    def peak_resident_mib(self) -> float:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024


def open_channel(credentials: Path) -> Any:
    grpc = importlib.import_module("grpc")
    file = configparser.ConfigParser(interpolation=None)
    file.read(credentials)
    values = file[file.sections()[0]]
    pems = [values[name].replace("\\n", "\n").encode() for name in ("authority", "key", "certificate")]
    options = [("grpc.ssl_target_name_override", "manager.atlasfs"), ("grpc.enable_http_proxy", 0)]
    return grpc.secure_channel(values["manager"], grpc.ssl_channel_credentials(*pems), options)


@contextmanager
def lone_manager(scratch: Path, catalog: str = "sqlite") -> Iterator[Manager]:
    home = Path(tempfile.mkdtemp(dir=scratch))
    fed = home / "fed"
    subprocess.run(["protoc", f"-I{PROTO}", f"--python_out={home}", *PROTO.glob("*.proto")], check=True)
    sys.path.append(str(home))
    try:
        subprocess.run(
            [BIN / "atlasctl", "up", fed, "--catalog", catalog], stdout=subprocess.DEVNULL, check=True
        )
        with open_channel(fed / "keys/admin.conf") as channel:
            yield Manager(channel, int((fed / "run/mdm.pid").read_text()))
    finally:
        sys.path.remove(str(home))
        subprocess.run([BIN / "atlasctl", "down", fed], stdout=subprocess.DEVNULL, check=False)
