"""Hosts that are joined only to each other, by links with a chosen round trip and rate."""

import fcntl
import os
import socket
import struct
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from hosts import INTERFACE, Host

RELAY_SOURCE = Path(__file__).resolve().with_name("relay.c")
RELAY = RELAY_SOURCE.parents[2] / "build/bench/relay"
ROUND_TRIP_MS = 50
SOCKET_TIMEOUT_S = 30
PINGS = 9

# From linux/if_tun.h. With offloads the relay moves 64 KiB at a time, while the MTU stays 1500.
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4 = 0x1, 0x2


@dataclass(frozen=True)
class Link:
    server: Host
    client: Host
    relay: subprocess.Popen[bytes]
    server_device: str

    def shape(self, round_trip_ms: int, mbit: float | None = None) -> None:
        """Connections remember the old round trip, so make those to be measured after this."""
        assert self.relay.stdin and self.relay.stdout
        order = struct.pack("I", round_trip_ms * 1000 // 2)
        self.relay.stdin.write(order)
        if self.relay.stdout.read(len(order)) != order:
            raise SystemExit("bench: the relay has ended")
        queue = rate_limit(mbit) if mbit else "pfifo"
        for host, device in ((self.server, self.server_device), (self.client, INTERFACE)):
            host.run("tc", "qdisc", "replace", "dev", device, "root", *queue.split())

    @contextmanager
    def connection(self) -> Iterator[tuple[socket.socket, socket.socket]]:
        """The client's and the server's end of a new TCP connection."""
        with self.server.entered():
            listener = socket.create_server((self.server.address, 0))
        with listener:
            with self.client.entered():
                near = socket.create_connection(listener.getsockname(), SOCKET_TIMEOUT_S)
            with near, listener.accept()[0] as far:
                far.settimeout(SOCKET_TIMEOUT_S)
                yield near, far

    def measure_round_trip_ms(self) -> float:
        samples = []
        with self.connection() as (near, far):
            for _ in range(PINGS):
                start = time.perf_counter()
                near.send(b"?")
                far.send(far.recv(1))
                near.recv(1)
                samples.append(time.perf_counter() - start)
        return median(samples) * 1000

    def measure_mbit(self, size_mib: int) -> float:
        """Of one new TCP connection, from its first byte until the last is acknowledged."""

        def drain(far: socket.socket) -> None:
            buffer = bytearray(1 << 20)
            while far.recv_into(buffer):
                pass
            far.shutdown(socket.SHUT_WR)

        block = bytes(1 << 20)
        with ThreadPoolExecutor(1) as pool, self.connection() as (near, far):
            pool.submit(drain, far)
            start = time.perf_counter()
            for _ in range(size_mib):
                near.sendall(block)
            near.shutdown(socket.SHUT_WR)
            near.recv(1)
            return to_mbit(size_mib, time.perf_counter() - start)


def rate_limit(mbit: float) -> str:
    return f"tbf rate {mbit}mbit burst 128k latency {ROUND_TRIP_MS}ms"


def to_mbit(size_mib: float, seconds: float) -> float:
    return size_mib * 2**20 * 8 / 1e6 / seconds


def build_relay() -> None:
    if not RELAY.exists() or RELAY.stat().st_mtime < RELAY_SOURCE.stat().st_mtime:
        RELAY.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cc", "-O2", "-D_GNU_SOURCE", "-o", RELAY, RELAY_SOURCE], check=True)


@contextmanager
def tun_device(host: Host, name: str) -> Iterator[int]:
    with host.entered():
        Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("1")
        fd = os.open("/dev/net/tun", os.O_RDWR)
    try:
        flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR
        fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
        fcntl.ioctl(fd, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
        host.run("ip", "link", "set", name, "txqueuelen", "10000")
        host.bring_up(name)
        yield fd
    finally:
        os.close(fd)


@contextmanager
def joined(server: Host, client: Host, server_device: str = INTERFACE) -> Iterator[Link]:
    """The link starts with no delay and no limit."""
    build_relay()
    with tun_device(server, server_device) as near, tun_device(client, INTERFACE) as far:
        command = [str(RELAY), str(near), str(far)]
        with subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=(near, far),
            start_new_session=True,
        ) as relay:
            yield Link(server, client, relay, server_device)


@contextmanager
def linked_hosts() -> Iterator[Link]:
    with Host(1) as server, Host(2) as client, joined(server, client) as link:
        yield link


class Star(ExitStack):
    """Hosts that each have a link of their own to a hub, which forwards between them."""

    def __init__(self) -> None:
        super().__init__()
        self.hub = self.enter_context(Host(1))
        self.links: list[Link] = []
        with self.hub.entered():
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")

    def add_host(self, round_trip_ms: int, mbit: float | None = None) -> Host:
        host = self.enter_context(Host(len(self.links) + 2))
        link = self.enter_context(joined(self.hub, host, f"link{len(self.links)}"))
        self.hub.run("ip", "route", "add", host.address, "dev", link.server_device)
        link.shape(round_trip_ms, mbit)
        self.links.append(link)
        return host

    def share(self, mbit: float) -> None:
        """All that the hub forwards then takes turns on one link of that rate."""
        self.hub.run("ip", "link", "add", "shared", "up", "txqueuelen", "10000", "type", "ifb")
        self.hub.run("tc", "qdisc", "add", "dev", "shared", "root", *rate_limit(mbit).split())
        redirect = "parent ffff: u32 match u32 0 0 action mirred egress redirect dev shared"
        for link in self.links:
            self.hub.run("tc", "qdisc", "add", "dev", link.server_device, "ingress")
            self.hub.run("tc", "filter", "add", "dev", link.server_device, *redirect.split())
