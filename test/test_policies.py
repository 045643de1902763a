"""Policies and settings stay as they were set, and say so where they have no effect."""

import os
import re
import tempfile

import pytest

import rig

POLICY = {"layout": "records", "replicas": "2", "trash": "7d", "quota": "1G"}


@pytest.mark.parametrize("tool", [("rsync", "-aX"), ("cp", "-a")], ids=lambda tool: tool[0])
def test_copying_into_a_directory_leaves_its_policy(fed, mnt, tmp_path, tool):
    (top := mnt.path / "d").mkdir()
    fed.ctl("policy", "set", top, *(f"{key}={value}" for key, value in POLICY.items()))
    (tmp_path / "f").write_text("reading")
    os.setxattr(tmp_path, "user.origin", b"field")
    (other := mnt.path / "other").mkdir()
    os.setxattr(other, "user.atlas.replicas", b"1")
    for source in (other, tmp_path):
        rig.run(*tool, f"{source}/.", top)
    assert POLICY.items() <= fed.json("policy", "get", top).items()
    assert {key: os.getxattr(top, f"user.atlas.{key}").decode() for key in POLICY} == POLICY
    assert os.listxattr(top) == ["user.origin"]
    os.removexattr(top, "user.atlas.replicas")
    assert os.getxattr(top, "user.atlas.replicas") == b"1"


@pytest.mark.parametrize(
    ("keys", "idle", "remedy"),
    [
        ("versions=5", "versions=5", "layout=packed"),
        ("layout=records versions=5", "versions=5", "layout=tiles"),
        ("sites=a replicas=2", "replicas=2", "sites=a,b"),
        ("sites=a,a spread=2", "spread=2", "sites=all"),
        ("replicas=4", "replicas=4", "replicas=3"),
        ("layout=records lat=46.1", "lat=46.1", "lat=y"),
        ("layout=records time=none time_format=epoch", "time_format=epoch", "time=t"),
        ("layout=records precision=3", "precision=3", "placement=geo"),
        ("layout=packed group=4", "group=4", "layout=tiles"),
        ("layout=raster encoding=latin1", "encoding=latin1", "layout=records"),
        *(
            (key, key, "layout=records")
            for key in ("lon=x", "time=t", "geometry=g", "index=auto", "ignore=*~")
        ),
        *((key, key, "layout=raster") for key in ("access=lines", "variables=t", "placement=geo")),
        ("scheme=tms", "scheme=tms", "layout=tiles"),
    ],
)
def test_a_key_that_has_no_effect_is_kept_with_a_warning(federation, keys, idle, remedy):
    top = tempfile.mkdtemp(dir=federation.mounts[0].path)
    for words in (("set", top, *keys.split()), ("get", top)):
        [warning] = federation.ctl("policy", *words).stderr.splitlines()
        assert f"warning: {idle} has no effect" in warning
    key, value = idle.split("=")
    assert os.getxattr(top, f"user.atlas.{key}").decode() == value
    assert federation.ctl("policy", "set", top, remedy).stderr == ""


def test_the_manager_logs_what_has_no_effect(fed, mnt):
    os.setxattr(mnt.path, "user.atlas.versions", b"5")
    fed.ctl("site", "set", "a", "capacity=1T")
    log = (fed.path / "log/mdm.log").read_text()
    assert "the policy of /: versions=5 has no effect" in log
    assert "site a: capacity has no effect" in log
    fed.ctl("policy", "set", "/", "sites=a,c")
    fed.ctl("site", "remove", "c")
    assert "no effect for site c" in fed.ctl("policy", "get", "/").stderr


def test_a_flag_or_setting_that_has_no_effect_draws_a_warning(fed):
    fed.ctl("put", "-", "/f", input="reading")
    for line, idle in {
        "site list --force": "--force",
        "site set a link=1M --rate=1M": "--rate",
        "site resume a --wait 10": "--wait",
        "job list --detach": "--detach",
        "job apps --app wc": "--app",
        "--json get /f -": "--json",
        "config check_every=0 scrub_every=1d": "scrub_every=1d",
        "config check_every= scrub_every=0 scrub_rate=1M": "scrub_rate=1M",
    }.items():
        assert f"warning: {idle} has no effect" in fed.ctl(*line.split()).stderr, line
    for line in ("config scrub_every=1d scrub_rate=1M", "site drain c --rate 1G", f"up {fed.path}"):
        assert "warning" not in fed.ctl(*line.split()).stderr, line
    assert "-f has no effect" in fed.run("atlasctl", "-f", "other", "up", fed.path).stderr
    # Were this taken for no --id at all, it would empty the whole trash.
    assert fed.ctl("trash", "empty", "--id", "0", check=False).returncode == 2
    gateway = fed.spawn(
        "atlas-gateway", "-f", fed.path, "--cache", fed.dir, "--hdfs", "127.0.0.1:0", "--public"
    )
    rig.wait_until(lambda: "hdfs://" in fed.logs(), 30, "the gateway")
    assert "--public has no effect" in fed.logs()
    gateway.terminate()
    gateway.wait()
    fed.down()
    assert (
        "--listen has no effect"
        in fed.run("atlas-mdm", fed.path, "--create", "--listen", "127.0.0.1:1").stderr
    )


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ("access=agent,site.a=/srv/a", ["site.NAME"]),
        ("nopassthrough,passthrough_floor=1G", ["passthrough_floor"]),
        ("batch_size=20000,sync,dirsync", ["batch_size", "sync", "dirsync"]),
        ("access=agent,batch_size=16384,sync,async", []),
    ],
)
def test_a_mount_option_that_has_no_effect_draws_a_warning(federation, tmp_path, options, idle):
    """The warnings come before anything is opened, so the mount point need not be there."""
    said = federation.run("atlasfs", federation.path, tmp_path / "absent", "-o", options, check=False).stderr
    assert re.findall(r"warning: (\S+) has no effect", said) == idle
