"""What the link itself does, and how each system on it is set up."""

from pathlib import Path

from link import ROUND_TRIP_MS, linked_hosts
from report import print_table
from systems import everyone
from targets import Settings
from wan_transfer import RATE_MBIT

PROBE_MIB = 64


def run(settings: Settings) -> None:
    size_mib = min(PROBE_MIB, settings.transfer_mib)
    rows = []
    with linked_hosts() as link:
        for round_trip_ms, mbit in ((0, None), (ROUND_TRIP_MS, None), (ROUND_TRIP_MS, RATE_MBIT)):
            link.shape(round_trip_ms, mbit)
            name = f"{round_trip_ms} ms, {f'{mbit} Mbit/s' if mbit else 'no limit'}"
            rows.append([name, f"{link.measure_round_trip_ms():.2f}", f"{link.measure_mbit(size_mib):,.0f}"])
        with link.client.entered():
            control = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
            buffer_mib = int(Path("/proc/sys/net/ipv4/tcp_wmem").read_text().split()[-1]) / 2**20
    print(
        "\n## The link\n\nServers are in one network namespace and clients in another, joined by a relay\n"
        f"between two tun devices. TCP uses {control}, with send buffers of up to {buffer_mib:g} MiB."
    )
    print_table(["Link", "Round trip, ms", f"Plain TCP over {size_mib} MiB, Mbit/s"], rows)
    print("\nEvery system keeps one copy of the data.\n")
    for kind in everyone(settings):
        print(f"- {kind.name}: {kind.settings}.")
