"""The policies keep and evict_after, migrate's choice of files, a link's cap and hours, and the backlog."""

import os
import re
import time

import pytest

from rig import wait_until
from stations import HOME, SITE, station_with
from steps import KIB, MIB, await_state, contents_for, fails, fill, make_directory, read_all
from tables import await_no_strays, flip_byte, objects, on_disk
from test_copying import Metered
from test_replicas import copies
from test_watching import get

DATA = contents_for("survey", MIB + 17)
DAY = 86400


def sites_of(fed, path):
    return "".join(fed.json("where", path)["sites"])


def age(path, days):
    os.utime(path, (time.time() - days * DAY,) * 2)


def window(from_hours, until_hours):
    """Hours that are this far from now."""
    ends = (time.gmtime(time.time() + hours * 3600) for hours in (from_hours, until_hours))
    return "window=" + "-".join(time.strftime("%H:%M", end) for end in ends)


def backlog(fed):
    return {(row["from"], row["to"]): row for row in fed.json("backlog")["backlog"]}


@pytest.mark.parametrize(
    ("policy", "sites"),
    [("keep=c", "c"), ("keep=c replicas=2", "ac"), ("keep=b,c", "bc"), ("keep=b,b replicas=2", "ab")],
)
def test_kept_sites_get_a_replica_unaided_and_count_towards_the_rest(fed, mnt, policy, sites):
    directory = make_directory(mnt)
    assert fed.ctl("policy", "set", "/d", "sites=a", *policy.split()).stderr == ""
    (directory / "f").write_bytes(DATA)
    wait_until(lambda: sites_of(fed, "/d") == sites, 30, "the replicas")
    fed.ctl("sync")
    assert copies(fed, "/d/f") == dict.fromkeys(sites, DATA)
    await_no_strays(fed)


def test_a_kept_replica_stays_through_migration_links_and_the_trash(fed, mnt):
    directory, other = make_directory(mnt), make_directory(mnt, "other")
    fed.ctl("policy", "set", "/", "sites=a", "trash=1d")
    fed.ctl("policy", "set", "/d", "keep=b")
    (directory / "f").write_bytes(DATA)
    fed.ctl("sync")
    assert "keep=b" in fails(fed, "migrate", "/d", "--to", "c")
    fed.ctl("rebalance")
    assert sites_of(fed, "/d") == "b"

    fed.ctl("policy", "set", "/other", "keep=c")
    os.link(directory / "f", other / "f")
    fed.ctl("sync")
    assert copies(fed, "/d/f") == dict.fromkeys("bc", DATA)
    fed.ctl("policy", "set", "/d", "keep=b,c")
    (other / "f").unlink()
    (directory / "f").unlink()
    fed.ctl("policy", "unset", "/d", "keep")
    fed.ctl("site", "drain", "b")
    wait_until(lambda: not on_disk(fed, "b"), 30, "the site to be empty")
    fed.ctl("site", "resume", "b")
    wait_until(lambda: on_disk(fed, "b"), 30, "the file in the trash to be kept there again")


def test_a_kept_site_that_is_down_is_named_and_gets_its_replica_on_return(fed):
    fed.ctl("policy", "set", "/", "sites=a", "keep=c")
    fed.kill("site-c")
    await_state(fed, "c", "silent")
    fed.ctl("put", "-", "/f", input=DATA, text=False)
    assert re.search("/f: keep=c, but site c", fails(fed, "sync"))
    wait_until(lambda: backlog(fed).get((None, None), {}).get("bytes") == len(DATA), 30, "the backlog")
    fed.up()
    wait_until(lambda: sites_of(fed, "/f") == "c" and not backlog(fed), 30, "the replica")
    assert copies(fed, "/f") == {"c": DATA}


@pytest.fixture
def evicting(fed, mnt):
    """A directory whose files "old" and "new" are on a and c."""
    directory = make_directory(mnt)
    fed.ctl("policy", "set", "/d", "sites=a", "replicas=2", "keep=c")
    for name in ("old", "new"):
        (directory / name).write_bytes(DATA)
    age(directory / "old", 31)
    age(directory / "new", 29)
    fed.ctl("sync")
    assert sites_of(fed, "/d/old") == "ac"
    return directory


def test_old_files_are_evicted_until_they_are_written_again(fed, evicting):
    assert fed.ctl("policy", "set", "/d", "evict_after=30d").stderr == ""
    fed.ctl("sync")
    assert (sites_of(fed, "/d/old"), sites_of(fed, "/d/new")) == ("c", "ac")
    assert read_all(evicting) == {"old": DATA, "new": DATA}
    with open(evicting / "old", "ab") as file:
        file.write(b"more")
    fed.ctl("sync")
    assert copies(fed, "/d/old") == dict.fromkeys("ac", DATA + b"more")
    await_no_strays(fed)


def test_nothing_is_evicted_in_favour_of_a_kept_replica_that_has_rotted(fed, evicting):
    [kept] = [each["disk"] for each in objects(fed, "/d/old") if each["site"] == "c"]
    flip_byte(kept, 100)
    fed.ctl("policy", "set", "/d", "evict_after=30d")
    fed.ctl("sync")
    assert copies(fed, "/d/old") == {"c": DATA}


def test_nothing_is_evicted_while_any_kept_site_is_away(fed, evicting):
    fed.ctl("policy", "set", "/d", "keep=b,c", "replicas=3")
    fed.ctl("sync")
    fed.kill("site-b")
    fed.ctl("policy", "set", "/d", "evict_after=30d")
    await_state(fed, "b", "silent")
    fed.ctl("sync", check=False)
    assert sites_of(fed, "/d/old") == "abc"
    fed.up()
    fed.ctl("sync")
    assert copies(fed, "/d/old") == dict.fromkeys("bc", DATA)


@pytest.mark.parametrize("layout", ["packed", "records"])
def test_packs_and_chunks_are_kept_too(fed, mnt, layout):
    directory = make_directory(mnt)
    fed.ctl("policy", "set", "/d", "sites=a,b", "keep=c", f"layout={layout}")
    files = {f"{n}.csv": f"lat,lon,time\n{n},{n},2020-01-01T00:00:00Z\n".encode() for n in range(20)}
    for name, data in files.items():
        (directory / name).write_bytes(data)
    fed.ctl("sync")
    assert {each["kind"] for each in objects(fed, "/d")} != {"file"}
    assert (sites_of(fed, "/d"), read_all(directory)) == ("c", files)


def test_a_home_keeps_its_own_replica_beside_the_kept_one():
    with station_with("keep=hq") as station:
        (station.home / "f").write_bytes(DATA)
        station.settle()
        assert sorted(station.json("where", f"{HOME}/f")["sites"]) == ["hq", SITE]
        assert "not in a home" in station.ctl("policy", "set", HOME, "evict_after=1d").stderr


def test_settings_without_sense_or_effect_are_named(fed):
    assert "no site named 'x'" in fails(fed, "policy", "set", "/", "keep=a,x")
    for command in (
        ["policy", "set", "/", "keep=all"],
        ["policy", "set", "/", "evict_after=soon"],
        ["site", "set", "a", "window=22-06"],
        ["site", "set", "a", "window=06:00-06:00"],
        ["migrate", "/", "--from", "a", "--to", "a"],
        ["migrate", "/", "--to", "a", "--older-than", "ages"],
    ):
        assert fed.ctl(*command, check=False).returncode == 2
    assert "above 0" in fails(fed, "site", "set", "a", "rate=0")
    assert "needs keep=" in fed.ctl("policy", "set", "/", "evict_after=1d").stderr
    assert "more replicas than keep" in fed.ctl("policy", "set", "/", "keep=a").stderr
    fed.ctl("site", "drain", "a")
    assert "no effect for site a" in fed.ctl("policy", "get", "/").stderr


def test_the_directories_with_a_policy_are_listed(fed, mnt):
    for name in ("b/in side", "bb", "plain"):
        (mnt.path / name).mkdir(parents=True)
    fed.ctl("policy", "set", "/bb", "trash=1d")
    fed.ctl("policy", "set", "/b/in side", "replicas=2", "keep=c")
    inside = {"path": "/b/in side", "policy": {"replicas": "2", "keep": "c"}}
    assert fed.json("policy", "list")["directories"] == [inside, {"path": "/bb", "policy": {"trash": "1d"}}]
    assert fed.json("policy", "list", "/b")["directories"] == [inside]
    assert re.fullmatch(r"/b/in side +replicas=2 keep=c\n", fed.ctl("policy", "list", "/b").stdout)


@pytest.mark.parametrize("layout", ["plain", "packed"])
def test_migrate_chooses_by_path_site_and_age_and_can_rehearse(fed, mnt, layout):
    sites = {"one": "a", "two": "a", "elsewhere": "b", "unnamed": "a"}
    for name, site in sites.items():
        directory = make_directory(mnt, name)
        fed.ctl("policy", "set", f"/{name}", f"sites={site}", f"layout={layout}")
        for file, days in (("old", 31), ("new", 29)):
            (directory / file).write_bytes(contents_for(name + file, 3 * KIB))
            age(directory / file, days)
    fed.ctl("sync")
    places = {f"/{name}/{file}": site for name, site in sites.items() for file in ("old", "new")}
    command = ["migrate", "/one", "/two", "/two/old", "/elsewhere", "--from=a", "--to=c", "--older-than=30d"]

    assert fed.json(*command, "--dry-run")["objects"] == 2
    assert {path: sites_of(fed, path) for path in places} == places
    assert fed.json(*command)["objects"] == 2
    assert {path: sites_of(fed, path) for path in places} == places | {"/one/old": "c", "/two/old": "c"}
    assert (mnt.path / "one/old").read_bytes() == contents_for("oneold", 3 * KIB)


def test_migrate_from_moves_that_replica_and_no_other(fed):
    fed.ctl("policy", "set", "/", "sites=a,b", "replicas=2")
    fed.ctl("put", "-", "/f", input=DATA, text=False)
    fed.ctl("sync")
    for source, target, left in (("a", "c", "bc"), ("b", "a", "ac"), ("a", "c", "ac")):
        fed.ctl("migrate", "/f", "--from", source, "--to", target)
        assert copies(fed, "/f") == dict.fromkeys(left, DATA)


def test_copies_wait_for_a_sites_hours_and_the_backlog_shows_them():
    with Metered("abc") as fed:
        fed.up().ctl("policy", "set", "/", "sites=a", "keep=b,c", "replicas=3")
        fed.ctl("site", "set", "b", window(2, 3), "rate=1M")
        fed.kill("mdm")
        directory = make_directory(fed.up().mount())
        files = fill(directory, 20)
        size = sum(map(len, files.values()))

        def is_all_waiting():
            row = backlog(fed).get(("a", "b")) or backlog(fed).get(("c", "b"))
            return sum(each["bytes"] for each in backlog(fed).values()) == size and row

        wait_until(lambda: len(objects(fed, "/d")) == 2 * len(files), 30, "the open site's replicas")
        row = wait_until(is_all_waiting, 30, "the backlog")
        assert (sites_of(fed, "/d"), row["paused"]) == ("ac", True)
        assert 1.9 * 3600 < row["seconds_left"] < 2.1 * 3600
        assert "outside its window" in fed.ctl("backlog").stdout
        assert "objects that lack some: 20, " in fed.ctl("status").stdout
        assert f"atlas_lacking_bytes {size}\n" in get(fed.port, "/metrics")[1]

        (directory / "f0007").unlink()
        del files["f0007"]
        wait_until(lambda: fed.json("status")["lacking_replicas"] == len(files), 30, "the backlog to shrink")
        fed.ctl("site", "set", "b", window(-1, 1))
        wait_until(lambda: len(objects(fed, "/d")) == 3 * len(files) and not backlog(fed), 30, "the replicas")


def test_a_cap_slows_a_copy_which_stops_when_the_hours_end_and_resumes_when_they_begin():
    data = contents_for("long", 12 * MIB)
    with Metered() as fed:
        fed.up().ctl("policy", "set", "/", "sites=a", "keep=b", "replicas=2")
        fed.ctl("site", "set", "b", "rate=1Mi")
        started = time.monotonic()
        fed.put("/f", data)
        wait_until(lambda: fed.partial_bytes("b") >= 3 * MIB, 30, "part of the copy")
        assert time.monotonic() - started > 2
        fed.ctl("site", "set", "b", window(2, 3))
        wait_until(
            lambda: backlog(fed).get(("a", "b"), {}).get("bytes") == len(data), 30, "it to be called off"
        )
        assert sites_of(fed, "/f") == "a"
        fed.ctl("site", "set", "b", "window=none", "rate=none")
        wait_until(lambda: sites_of(fed, "/f") == "ab", 30, "the copy")
        assert copies(fed, "/f") == dict.fromkeys("ab", data)
        assert fed.counted("b", "received") < len(data) + 2 * MIB
