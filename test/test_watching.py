"""Metrics, health, `top` and `doctor`, against promtool and faults that are really made."""

import json
import os
import re
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

import rig
from rig import wait_until
from steps import MIB

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_ports(count):
    """The first of some in a row, below those that outgoing connections and `up` take."""
    for first in range(11000 + os.getpid() % 400 * 10, 20000, 10):
        if all(
            rig.errno_of(lambda port=port: socket.create_server(("127.0.0.1", port)).close()) == 0
            for port in range(first, first + count)
        ):
            return first
    raise AssertionError("no ports are free")


def get(port, path):
    try:
        with OPENER.open(f"http://127.0.0.1:{port}{path}", timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def scrape(port):
    status, text = get(port, "/metrics")
    assert status == 200
    rig.run("promtool", "check", "metrics", input=text)
    return {name: float(value) for name, value in re.findall(r"^([^#].*) (\S+)$", text, re.MULTILINE)}


def findings(fed, *, source=None, prefix=()):
    """Those that are not ok, by check."""
    done = rig.run(*prefix, rig.BIN / "atlasctl", "-f", source or fed.path, "--json", "doctor", check=False)
    found = [each for each in json.loads(done.stdout)["findings"] if each["result"] != "ok"]
    assert done.returncode == any(each["result"] == "problem" for each in found)
    return {
        each["check"]: f"{each['result']}: {each['text']}" for each in found if each["check"] != "programs"
    }


def test_every_daemon_has_metrics_that_follow_its_work_and_its_health():
    port = free_ports(7)
    with rig.Federation() as fed:
        fed.up("--metrics", str(port))
        mount = fed.mount(options=f"access=agent,metrics={port + 5}")
        gateway = fed.spawn(
            "atlas-gateway", "-f", fed.path, "--http", "127.0.0.1:0", "--metrics", f":{port + 6}"
        )
        fed.ctl("policy", "set", "/", "sites=b")
        (mount.path / "a").write_bytes(bytes(range(256)) * (MIB // 32))
        fed.ctl("sync")
        wait_until(lambda: rig.errno_of(get, port + 6, "/health") == 0)
        ports = [port, port + 1, port + 2, port + 3, port + 5, port + 6]
        wait_until(lambda: [get(each, "/health") for each in ports] == [(200, "ok\n")] * 6)
        manager, a, b, _, client, _ = map(scrape, ports)
        assert (manager["atlas_mounts"], manager['atlas_site_up{site="b"}']) == (2, 1)
        assert manager['atlas_call_duration_seconds_count{call="Sync"}'] == 1
        assert a["atlas_received_bytes_total"] < MIB < 8 * MIB <= b["atlas_received_bytes_total"] < 9 * MIB
        assert 8 * MIB <= client["atlas_sent_bytes_total"] < 9 * MIB
        assert get(port, "/a")[0] == 404

        fed.site_root("a").rename(away := fed.dir / "away")
        wait_until(lambda: get(port + 1, "/health")[0] == 503)
        wait_until(lambda: 'atlas_site_state{site="a",state="no-marker"}' in scrape(port))
        assert "mount its disk" in findings(fed)["site"]
        away.rename(fed.site_root("a"))
        fed.kill("mdm")
        wait_until(lambda: get(port + 2, "/health")[0] == get(port + 5, "/health")[0] == 503, 20)
        assert scrape(port + 5)["atlas_healthy"] == 0
        (fed.dir / "d").mkdir()
        fed.up("--site", f"d={fed.dir / 'd'}")
        wait_until(lambda: [get(each, "/health")[0] for each in [*ports, port + 4]] == [200] * 7, 20)
        assert (
            "take the federation down"
            in fed.run("atlasctl", "up", fed.path, "--metrics", "off", check=False).stderr
        )
        gateway.terminate()
        gateway.wait()


def test_top_shows_where_bytes_are_going(federation):
    federation.ctl("policy", "set", "/", "sites=a")
    (federation.mounts[0].path / "large").write_bytes(os.urandom(16 * MIB))
    federation.ctl("sync")
    moving = federation.spawn(
        "atlasctl", "-f", federation.path, "migrate", "/large", "--to", "b", "--rate", "4M"
    )
    look = federation.json("top", "--interval", "3")
    a, b, c = ((each["sent_bytes_per_second"], each["received_bytes_per_second"]) for each in look["sites"])
    assert moving.wait() == 0
    assert a[0] > 100 * a[1] and b[1] > 100 * b[0] and c < (1e4, 1e4)
    assert look["mounts"] == 1 and look["calls_per_second"] > 0
    assert federation.ctl("top", "--interval", "0.1", "--count", "2").stdout.count("BACKLOG") == 2
    assert federation.ctl("top", "--interval", "0", check=False).returncode == 2


def test_sites_that_join_a_moment_after_the_manager_are_no_problem():
    with rig.Federation(sites="a") as fed:
        fed.sites = []
        fed.up()
        time.sleep(2.5)
        fed.sites = ["a"]
        assert "backup" not in findings(fed.up())
        assert "back up the catalog" not in fed.logs()
        wait_until(lambda: fed.json("status")["backed_up"], what="a backup")


def test_doctor_finds_nothing_wrong_with_what_works(federation):
    assert set(findings(federation)) <= {"passthrough"}


@pytest.mark.root
def test_doctor_finds_that_fuse_is_missing_and_that_the_kernel_is_old(federation):
    without_device = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && exec "$@"',
        "sh",
    ]
    assert "problem: /dev/fuse: No such file" in findings(federation, prefix=without_device)["fuse"]
    found = findings(federation, prefix=["setarch", "--uname-2.6"])
    assert "too old" in found["kernel"] and "6.9 or later" in found["passthrough"]


def test_doctor_finds_a_wrong_clock_an_expiring_certificate_and_a_dead_site(fed, monkeypatch):
    monkeypatch.setenv("ASAN_OPTIONS", os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0")
    shifted = ["faketime", "--exclude-monotonic", "-m", "-f"]
    assert re.search(
        "this machine is .* behind the manager", findings(fed, prefix=[*shifted, "-90s"])["clock"]
    )
    assert re.search(r"ends in \d+ days", findings(fed, prefix=[*shifted, "+3620d"])["certificate"])
    fed.ctl("invite", "--role", "site", "late", "-o", conf := fed.dir / "late.conf")
    (root := fed.dir / "late").mkdir()
    pid_file = fed.dir / "run/late.pid"
    with subprocess.Popen(
        [*shifted, "+300s", rig.BIN / "atlas-site", "--join", conf, "--root", root, "--pidfile", pid_file],
        stderr=subprocess.DEVNULL,
    ):
        try:
            wait_until(lambda: re.search("site late is .* ahead of", findings(fed).get("clock", "")), 30)
        finally:
            os.kill(int(Path(pid_file).read_text()), 9)
    wait_until(lambda: "late is silent" in findings(fed).get("site", ""), 20)
    conf.chmod(0o644)
    assert "chmod 600" in findings(fed, source=conf)["credentials"]
