"""Bad input gets a message that names the cause within ten seconds, and changes nothing."""

import errno
import os
import shlex
import signal

import pytest

import rig
import tables

PROMISED_S = 10
FAILED, MISUSE = 1, 2


@pytest.fixture(scope="module")
def federation():
    with rig.Federation() as fed:
        fed.up().mount()
        fed.ctl("put", "-", "/quakes/f.csv", input=tables.csv(tables.readings(50)), text=False)
        fed.ctl("policy", "set", "/quakes", "layout=records")
        fed.ctl("sync")
        (fed.dir / "spare").mkdir()
        (fed.dir / "plain.txt").write_text("no credentials\n")
        yield fed


def refused(fed, line, status, cause):
    result = fed.run(*shlex.split(line), check=False, timeout=PROMISED_S)
    assert cause in result.stderr
    assert (result.returncode, result.stdout) == (status, "")


def state(fed):
    return {
        "directories": [sorted(os.listdir(fed.dir / name)) for name in (".", "spare", "fed/keys", "mnt")],
        "settings": (fed.path / "federation.conf").read_text(),
        "mounts": rig.mounts_below(fed.dir),
        "processes": sorted(rig.own_pids(fed.dir)),
        "objects": fed.json("where", "/"),
        "disks": tables.on_disk(fed),
        "policy": fed.json("policy", "get", "/quakes"),
        "sites": {name: (site["state"], site["overridden"]) for name, site in tables.sites(fed).items()},
    }


CTL = "atlasctl -f fed"
MOUNT = "atlasfs fed spare -o cache=cache/spare"
REFUSALS = [
    ("atlasctl frobnicate", MISUSE, "frobnicate"),
    ("atlasctl status", MISUSE, "ATLAS_FEDERATION"),
    ("atlasctl -f absent status", FAILED, "absent"),
    ("atlasctl -f spare status", FAILED, "not a federation"),
    ("atlasctl -f plain.txt status", FAILED, "plain.txt"),
    (f"{CTL} status --colour", MISUSE, "--colour"),
    (f"{CTL} where", MISUSE, "usage"),
    (f"{CTL} where quakes", MISUSE, "quakes"),
    (f"{CTL} where /absent", FAILED, "/absent"),
    (f"{CTL} sync /absent", FAILED, "/absent"),
    ("atlasctl up new --site a=absent", FAILED, "absent"),
    ("atlasctl up new --site a=spare --site b=absent", FAILED, "absent"),
    ("atlasctl up new --site a=plain.txt", FAILED, "Not a directory"),
    ("atlasctl up new --site a=spare --site b=spare", FAILED, "overlaps"),
    ("atlasctl up new --site a=sites/a", FAILED, "another federation"),
    ("atlasctl up new --site a=mnt/quakes", FAILED, "inside an atlasfs mount"),
    ("atlasctl up new --site spare", MISUSE, "NAME=VALUE"),
    ("atlasctl up new --site 'a b=spare'", FAILED, "'a b'"),
    ("atlasctl up new --site a=spare --listen 127.0.0.1:99999", FAILED, "99999"),
    ("atlasctl up fed --site a=spare", FAILED, "site a is"),
    ("atlasctl up fed --site d=absent", FAILED, "absent"),
    ("atlasctl down spare", FAILED, "spare"),
    (f"{CTL} policy set /quakes colour=red", MISUSE, "colour"),
    (f"{CTL} policy set /quakes layout", MISUSE, "layout"),
    (f"{CTL} policy set /quakes sites=a layout=cubes", MISUSE, "cubes"),
    (f"{CTL} policy set /quakes layout=plain sites=a,oslo", FAILED, "oslo"),
    (f"{CTL} policy set /quakes replicas=0", MISUSE, "replicas"),
    (f"{CTL} policy set /quakes time_format=%Q", MISUSE, "%Q"),
    (f"{CTL} policy set /absent layout=records", FAILED, "/absent"),
    (f"{CTL} policy set /quakes/f.csv layout=records", FAILED, "director"),
    (f"{CTL} site set oslo link=1M", FAILED, "oslo"),
    (f"{CTL} site set a free=1G luck=3", MISUSE, "luck"),
    (f"{CTL} site set a link=fast", MISUSE, "fast"),
    (f"{CTL} site set a link=-5", MISUSE, "-5"),
    (f"{CTL} site set a free=1G link=0", FAILED, "link"),
    (f"{CTL} site measure oslo", FAILED, "oslo"),
    (f"{CTL} explain --size huge", MISUSE, "huge"),
    (f"{CTL} migrate /quakes", MISUSE, "--to"),
    (f"{CTL} migrate /quakes --to oslo", FAILED, "oslo"),
    (f"{CTL} migrate /absent --to b", FAILED, "/absent"),
    (f"{CTL} migrate /quakes --to b --geohash 9a", MISUSE, "9a"),
    (f"{CTL} migrate /quakes --to b --geohash ''", MISUSE, "geohash"),
    (f"{CTL} migrate /quakes --to b --wait -1", MISUSE, "--wait"),
    (f"{CTL} put absent /new/", FAILED, "absent"),
    (f"{CTL} put plain.txt /quakes/f.csv/g", FAILED, "Not a directory"),
    (f"{CTL} put - /quakes", FAILED, "directory"),
    (f"{CTL} get /absent copy", FAILED, "/absent"),
    (f"{CTL} get /quakes/f.csv absent/copy", FAILED, "absent"),
    (f"{CTL} get /quakes -", FAILED, "/quakes"),
    (f"{CTL} query /quakes/f.csv", FAILED, "not a view"),
    (f"{CTL} query /+geohash=9.csv", FAILED, "layout"),
    (f"{MOUNT},colour=red", MISUSE, "colour"),
    (f"{MOUNT},batch_size=0", MISUSE, "batch_size"),
    (f"{MOUNT},batch_ms=soon", MISUSE, "batch_ms"),
    (f"{MOUNT},access=direct", MISUSE, "access"),
    (f"{MOUNT},site.oslo=spare", FAILED, "oslo"),
    ("atlasfs absent spare -o cache=cache/spare", FAILED, "absent"),
    ("atlasfs fed absent -o cache=cache/spare", FAILED, "absent"),
    ("atlasfs fed mnt -o cache=cache/spare", FAILED, "already mounted"),
    ("atlasfs fed spare -o cache=spare/cache", FAILED, "hidden"),
    ("atlasfs fed/keys/site-a.conf spare -o cache=cache/spare", FAILED, "role"),
    ("atlas-site --join fed/keys/admin.conf --root spare", FAILED, "role"),
    ("atlas-site --join fed/keys/site-a.conf --root spare --dial-out --advertise hut", MISUSE, "exclude"),
    ("atlas-site --join fed/keys/site-a.conf --root spare --advertise hut:port", MISUSE, "--advertise"),
    ("atlas-site --join fed/keys/site-a.conf --root spare --advertise 0.0.0.0", MISUSE, "--advertise"),
    ("atlas-mdm fed", FAILED, "catalog"),
    ("atlas-mdm fed --listen 127.0.0.1:0", FAILED, "catalog"),
    ("atlas-mdm spare", FAILED, "not a federation"),
]


@pytest.mark.parametrize(("line", "status", "cause"), REFUSALS, ids=[case[0] for case in REFUSALS])
def test_a_bad_command_is_refused_and_changes_nothing(federation, line, status, cause):
    before = state(federation)
    refused(federation, line, status, cause)
    assert state(federation) == before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("+bbox=1,2,3.csv", "4 numbers"),
        ("+bbox=0,50,10,40.csv", "south"),
        ("+bbox=0,0,10,91.csv", "90"),
        ("+geohash=9a.csv", "geohash"),
        ("+time=2020-02-30.csv", "time"),
        ("+time=2021..2020.csv", "time"),
        ("+depth=3.csv", "column"),
        ("+temp.csv", "temp"),
        ("+geohash=9.xlsx", "xlsx"),
        ("f.csv+near=1,2", "LON,LAT,KM"),
    ],
)
def test_a_malformed_view_is_einval_and_query_says_why(federation, name, cause):
    assert rig.errno_of(os.stat, federation.mounts[0].path / "quakes" / name) == errno.EINVAL
    result = federation.ctl("query", f"/quakes/{name}", check=False, timeout=PROMISED_S)
    assert (result.returncode, result.stdout) == (FAILED, "")
    assert cause in result.stderr.replace(f"/quakes/{name}", "", 1)


@pytest.mark.parametrize("pair", ["layout=cubes", "layout=", "colour=red", "sites=oslo", "sites=a\0b"])
def test_a_bad_policy_attribute_is_einval(federation, pair):
    key, value = pair.split("=")
    before, quakes = state(federation), federation.mounts[0].path / "quakes"
    assert rig.errno_of(os.setxattr, quakes, f"user.atlas.{key}", value.encode()) == errno.EINVAL
    assert state(federation) == before


@pytest.mark.parametrize("how", ["down", "frozen"])
def test_an_unreachable_manager_is_named(fed, how):
    address = fed.json("status")["manager"]
    (fed.dir / "spare").mkdir()
    (fed.dir / "f").write_text("reading")
    if how == "down":
        fed.down()
    else:
        os.kill(fed.pid("mdm"), signal.SIGSTOP)
    lines = [f"{CTL} status", f"{CTL} put f /", f"{CTL} policy set / layout=records", f"{CTL} sync", MOUNT]
    rig.in_processes(*(lambda line=line: refused(fed, line, FAILED, address) for line in lines))
    assert rig.mounts_below(fed.dir) == []
    if how == "frozen":
        os.kill(fed.pid("mdm"), signal.SIGCONT)
    fed.up()
    assert fed.json("where", "/")["objects"] == []
    assert fed.json("policy", "get", "/")["layout"] == "plain"


def test_a_site_whose_directory_is_missing_is_named_and_not_made_again(fed):
    fed.down()
    fed.site_root("b").rename(fed.dir / "away")
    result = fed.run("atlasctl", "up", "fed", check=False, timeout=PROMISED_S)
    assert str(fed.site_root("b")) in result.stderr
    assert not fed.site_root("b").exists()
    assert tables.sites(fed)["a"]["state"] == "up"
    (fed.dir / "away").rename(fed.site_root("b"))
    rig.wait_until(lambda: tables.sites(fed)["b"]["state"] == "up", what="b to join unaided")


def test_a_new_agent_with_no_directory_is_refused(fed):
    fed.ctl("invite", "--role", "site", "oslo")
    refused(fed, "atlas-site --join oslo.conf --root absent", FAILED, "absent")
    assert not (fed.dir / "absent").exists()


def test_a_port_in_use_is_named(federation):
    address = federation.json("status")["manager"]
    before = state(federation)
    refused(federation, f"atlasctl up new --site a=spare --listen {address}", FAILED, "in use")
    assert state(federation) == before


def test_a_refused_agent_does_not_become_a_site(fed):
    fed.ctl("invite", "--role", "site", "oslo")
    refused(fed, "atlas-site --join oslo.conf --root absent", FAILED, "absent")
    assert list(tables.sites(fed)) == fed.sites


@pytest.mark.parametrize("root", ["sites/a", "spare"])
def test_a_second_agent_for_one_site_is_refused(fed, root):
    (fed.dir / "spare").mkdir()
    before = tables.sites(fed)["a"]
    refused(fed, f"atlas-site --join fed/keys/site-a.conf --root {root}", FAILED, "site a")
    after = tables.sites(fed)["a"]
    assert (after["state"], after["address"]) == ("up", before["address"])
