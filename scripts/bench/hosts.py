"""Network namespaces that stand for machines. The benchmarks and the tests both use them.

They have no name and no route to anywhere else, and last only while a descriptor or a process holds them.
"""

import ctypes
import json
import os
import select
import signal
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

CLONE_NEWNET = 0x40000000
SUBNET = "192.0.2"  # Reserved for examples by RFC 5737.
INTERFACE = "eth0"
EXIT_TIMEOUT_S = 15

libc = ctypes.CDLL(None, use_errno=True)


def check(result: int, action: str) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{action}: {os.strerror(ctypes.get_errno())}")


def open_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def namespace_restored() -> Iterator[None]:
    home = open_namespace()
    try:
        yield
    finally:
        check(libc.setns(home, CLONE_NEWNET), "leave a network namespace")
        os.close(home)


class Host:
    """A network namespace. Closing it kills the processes that were started in it."""

    def __init__(self, number: int) -> None:
        self.address = f"{SUBNET}.{number}"
        with namespace_restored():
            check(libc.unshare(CLONE_NEWNET), "make a network namespace")
            self.fd = open_namespace()
        self.run("ip", "link", "set", "lo", "up")

    def __enter__(self) -> "Host":
        return self

    def __exit__(self, *_: object) -> None:
        while self.kill_processes():
            pass
        os.close(self.fd)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes in the block are the host's. Mounts stay shared."""
        with namespace_restored():
            check(libc.setns(self.fd, CLONE_NEWNET), "enter a network namespace")
            yield

    def run(self, *command: str | Path) -> str:
        with self.entered():
            return subprocess.check_output(command, stdin=subprocess.DEVNULL, text=True)

    def bring_up(self, device: str = INTERFACE) -> None:
        """Gives the host's interface its address, and no IPv6, whose chatter would be counted."""
        self.run("ip", "link", "set", device, "addrgenmode", "none")
        self.run("ip", "address", "add", f"{self.address}/24", "dev", device)
        self.run("ip", "link", "set", device, "up")

    def traffic(self) -> tuple[int, int]:
        """The bytes that its interface has received and sent."""
        counters = json.loads(self.run("ip", "-json", "-statistics", "link", "show", INTERFACE))[0]["stats64"]
        return counters["rx"]["bytes"], counters["tx"]["bytes"]

    def kill_processes(self) -> bool:
        """Returns whether any died."""
        namespace, died = os.fstat(self.fd), False
        for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}:
            with suppress(OSError), open(os.pidfd_open(pid)) as process:
                if os.path.samestat(os.stat(f"/proc/{pid}/ns/net"), namespace):
                    signal.pidfd_send_signal(process.fileno(), signal.SIGKILL)
                    exits = select.poll()
                    exits.register(process, select.POLLIN)
                    died |= bool(exits.poll(EXIT_TIMEOUT_S * 1000))
        return died


class Switch(ExitStack):
    """Hosts on one bridge, which has a namespace of its own. They are closed with it."""

    def __init__(self) -> None:
        super().__init__()
        self.ports: dict[Host, str] = {}
        self.bridge = self.enter_context(Host(254))
        self.bridge.run("ip", "link", "add", "switch", "up", "type", "bridge")

    def add_host(self) -> Host:
        number = len(self.ports) + 1
        host = self.enter_context(Host(number))
        self.ports[host] = port = f"port{number}"
        peer = ["peer", "name", INTERFACE, "netns", f"/proc/{os.getpid()}/fd/{host.fd}"]
        self.bridge.run("ip", "link", "add", port, "up", "master", "switch", "type", "veth", *peer)
        host.bring_up()
        return host

    @contextmanager
    def split_off(self, hosts: list[Host]) -> Iterator[None]:
        """Within the block, these hosts hear only each other."""
        self.bridge.run("ip", "link", "add", "island", "up", "type", "bridge")
        try:
            for host in hosts:
                self.bridge.run("ip", "link", "set", self.ports[host], "master", "island")
            yield
        finally:
            for host in hosts:
                self.bridge.run("ip", "link", "set", self.ports[host], "master", "switch")
            self.bridge.run("ip", "link", "delete", "island")

    @contextmanager
    def cut_off(self, host: Host) -> Iterator[None]:
        """Within the block, packets to and from `host` vanish, and nobody is told."""
        self.bridge.run("ip", "link", "set", self.ports[host], "nomaster")
        try:
            yield
        finally:
            self.bridge.run("ip", "link", "set", self.ports[host], "master", "switch")
