"""Where new files go, and what the sites' resources and troubles have to do with it."""

import contextlib
import errno
import os
import random
import signal
from collections import Counter

import pytest

import rig
from steps import await_state, small_sites
from tables import objects, on_disk, site_of, sites

MIB = 1 << 20


def prefer(fed, *order):
    """Makes each site ten times as fast as the next."""
    for rank, site in enumerate(order):
        fed.ctl("site", "set", site, f"link={10 ** (12 - rank)}", f"storage={10 ** (12 - rank)}")


def place(fed, name, data=b"reading"):
    """Writes a file through the first mount, and returns the site whose disk has its bytes."""
    (fed.mounts[0].path / name).write_bytes(data)
    (found,) = objects(fed, f"/{name}")
    assert found["disk"].read_bytes() == data
    return found["site"]


def fill(directory):
    assert rig.errno_of((directory / "filler").write_bytes, bytes(64 * MIB)) == errno.ENOSPC


def test_the_slower_of_link_and_storage_decides(fed, mnt):
    # By either figure alone, or by the sum of the two times, another site would win.
    speeds = [("link=900G", "storage=9G"), ("link=9G", "storage=900G"), ("link=10G", "storage=10G")]
    for order in ("abc", "bca", "cab"):
        for site, pair in zip(order, speeds, strict=True):
            fed.ctl("site", "set", site, *pair)
        assert place(fed, order) == order[-1]


def test_explain_shows_the_table_that_files_are_placed_by(fed, mnt):
    rng = random.Random(4)
    for number in range(6):
        rates = iter(rng.sample(range(10**10, 10**12, 10**10), 6))
        speeds = {site: (next(rates), next(rates)) for site in fed.sites}
        for site, (link, storage) in speeds.items():
            fed.ctl("site", "set", site, f"link={link}", f"storage={storage}")
        table = fed.json("explain", "/", "--size", "50M")
        for row in table["sites"]:
            link, storage = speeds[row["name"]]
            assert row["transfer_seconds"] == pytest.approx(50e6 / link)
            assert row["store_seconds"] == pytest.approx(50e6 / storage)
            assert row["completion_seconds"] == max(row["transfer_seconds"], row["store_seconds"])
        assert table["chosen"] == max(speeds, key=lambda site: min(speeds[site])) == place(fed, f"f{number}")
    (marked,) = (line for line in fed.ctl("explain").stdout.splitlines() if line.endswith("chosen"))
    assert marked.split()[0] == table["chosen"]


def test_work_already_sent_to_a_site_counts_against_it(fed, mnt):
    for site, rate in (("a", "12K"), ("b", "11K"), ("c", "10K")):
        fed.ctl("site", "set", site, f"link={rate}")
    assert [place(fed, name, bytes(8 * MIB)) for name in "123"] == ["a", "b", "c"]
    assert all(row["backlog_bytes"] > 7 * MIB for row in fed.json("explain")["sites"])


def test_large_files_written_at_once_are_shared_among_equal_sites(fed, mnt):
    for site in fed.sites:
        fed.ctl("site", "set", site, "link=1M", "storage=1M")
    (mnt.path / "new").mkdir()
    with contextlib.ExitStack() as stack:
        for number in range(6):
            stack.enter_context(open(mnt.path / "new" / str(number), "wb")).write(bytes(8 * MIB))
    assert Counter(each["site"] for each in objects(fed, "/")) == {"a": 2, "b": 2, "c": 2}


def test_the_sites_policy_is_inherited_and_can_be_overridden(fed, mnt):
    prefer(fed, "a", "b", "c")
    (mnt.path / "eu/north").mkdir(parents=True)
    fed.ctl("policy", "set", "/eu", "sites=b,c")
    assert [place(fed, name) for name in ("top", "eu/f", "eu/north/f")] == ["a", "b", "b"]
    os.setxattr(mnt.path / "eu/north", "user.atlas.sites", b"c")
    assert place(fed, "eu/north/g") == "c"
    assert [bool(row["excluded"]) for row in fed.json("explain", "/eu/north")["sites"]] == [True, True, False]
    (mnt.path / "made").mkdir()
    (mnt.path / "made").rename(mnt.path / "eu/moved")
    assert place(fed, "eu/moved/f") == "b"
    fed.ctl("policy", "unset", "/eu", "sites")
    assert place(fed, "eu/g") == "a"


def test_a_site_without_room_is_passed_over(fed, mnt):
    prefer(fed, "a", "b", "c")
    fed.ctl("site", "set", "a", "free=0")
    assert place(fed, "small") == "b"
    fed.ctl("site", "set", "b", "free=1M")
    (fed.dir / "large").write_bytes(b"x" * 2 * MIB)
    fed.ctl("put", "large", "/")
    assert site_of(fed, "/large") == "c"
    fed.ctl("site", "set", "a", "free=auto")
    assert place(fed, "again") == "a"


def test_overrides_outlast_measuring_and_restarts_until_cleared(fed):
    wanted = {
        "free_bytes": 5e9,
        "storage_bandwidth": 2048,
        "link_bandwidth": 25e6,
        "compute_power": 7,
        "load": 3,
    }
    fed.ctl("site", "set", "b", "free=5G", "storage=2Ki", "link=25M", "compute=7", "load=3")
    fed.ctl("site", "measure")
    fed.down()
    fed.up()
    site = sites(fed)["b"]
    assert {key: site[key] for key in site["overridden"]} == wanted
    fed.ctl("site", "set", "b", "storage=auto")
    site = sites(fed)["b"]
    assert set(site["overridden"]) == set(wanted) - {"storage_bandwidth"}
    assert site["storage_bandwidth"] != 2048


@pytest.mark.root
def test_sites_are_measured_on_an_interval_and_on_demand():
    def free():
        return os.statvfs(fed.site_root("a")).f_bavail * os.statvfs(fed.site_root("a")).f_frsize

    with small_sites(a=48) as fed:
        (fed.site_root("a") / "other").write_bytes(bytes(8 * MIB))
        rig.wait_until(lambda: sites(fed)["a"]["free_bytes"] == free(), what="a heartbeat")
        before = sites(fed)["a"]
        (after,) = fed.json("site", "measure", "a")["sites"]
        assert after["total_bytes"] == 48 * MIB
        for key in ("storage_bandwidth", "link_bandwidth", "compute_power"):
            assert 0 < after[key] != before[key]
        assert on_disk(fed) == set()


@contextlib.contextmanager
def silent(fed):
    os.kill(fed.pid("site-a"), signal.SIGSTOP)
    yield
    os.kill(fed.pid("site-a"), signal.SIGCONT)


@contextlib.contextmanager
def read_only(fed):
    rig.run("mount", "-o", "remount,ro", fed.site_root("a"))
    yield
    rig.run("mount", "-o", "remount,rw", fed.site_root("a"))


@contextlib.contextmanager
def full(fed):
    fill(fed.site_root("a"))
    yield
    (fed.site_root("a") / "filler").unlink()


@contextlib.contextmanager
def no_marker(fed):
    """The disk is away, and an empty directory stands in its place."""
    rig.run("mount", "-t", "tmpfs", "bare", fed.site_root("a"))
    yield
    assert os.listdir(fed.site_root("a")) == []
    rig.run("umount", "--lazy", fed.site_root("a"))


TROUBLES = {"silent": silent, "read-only": read_only, "full": full, "no-marker": no_marker}


@pytest.mark.root
@pytest.mark.parametrize("state", TROUBLES)
def test_a_troubled_site_gets_no_new_data_and_rejoins_unaided(state):
    with small_sites(a=32, b=32) as fed:
        mount = fed.mount()
        prefer(fed, "a", "b")
        assert place(fed, "before") == "a"
        with TROUBLES[state](fed):
            await_state(fed, "a", state)
            held = on_disk(fed, "a")
            (mount.path / "new").mkdir()
            assert [place(fed, name) for name in ("during", "new/during")] == ["b", "b"]
            assert fed.json("explain")["sites"][0]["excluded"] == state
            assert fed.ctl("migrate", "/during", "--to", "a", check=False).returncode == 1
            assert on_disk(fed, "a") == held
        await_state(fed, "a", "up")
        assert (mount.path / "before").read_bytes() == b"reading"
        rig.wait_until(lambda: place(fed, os.urandom(8).hex()) == "a", what="the mount to use a again")


@pytest.mark.root
@pytest.mark.parametrize("state", ["read-only", "no-marker"])
def test_a_write_succeeds_elsewhere_before_the_trouble_is_reported(state, data_path):
    with small_sites(a=32, b=32) as fed:
        fed.mount(options=rig.DATA_PATHS[data_path])
        prefer(fed, "a", "b")
        with TROUBLES[state](fed):
            assert place(fed, "f", b"x" * MIB) == "b"


@pytest.mark.root
def test_with_every_site_full_there_is_no_space_until_a_file_is_removed():
    with small_sites(a=16, b=16) as fed:
        mount = fed.mount()
        site = place(fed, "old", b"x" * 4 * MIB)
        for each in fed.sites:
            fill(fed.site_root(each))
        for each in fed.sites:
            await_state(fed, each, "full")
        assert os.statvfs(mount.path).f_bavail == 0
        assert rig.errno_of(place, fed, "new", b"x" * MIB) == errno.ENOSPC
        assert fed.json("explain")["chosen"] is None
        assert (mount.path / "old").read_bytes() == b"x" * 4 * MIB
        (mount.path / "old").unlink()
        rig.wait_until(lambda: os.statvfs(mount.path).f_bavail, what="room")
        assert place(fed, "new", b"x" * MIB) == site


def test_df_counts_a_filesystem_that_sites_share_once(fed, mnt):
    ours, theirs = os.statvfs(mnt.path), os.statvfs(fed.site_root("a"))
    assert ours.f_blocks * ours.f_frsize == theirs.f_blocks * theirs.f_frsize


@pytest.mark.root
def test_df_adds_up_the_sites_and_read_only_space_is_not_free():
    def space(path):
        info = os.statvfs(path)
        return info.f_blocks * info.f_frsize, info.f_bavail * info.f_frsize

    def free(site):
        return space(fed.site_root(site))[1]

    with small_sites(a=16, b=32) as fed:
        mount = fed.mount()
        rig.wait_until(lambda: space(mount.path) == (48 * MIB, free("a") + free("b")), what="df to add up")
        with read_only(fed):
            rig.wait_until(lambda: space(mount.path)[1] == free("b"), what="df to leave a out")
            assert os.statvfs(mount.path).f_bfree == os.statvfs(mount.path).f_bavail


def test_an_outage_never_looks_like_deletion(fed, data_path):
    mount = fed.mount(options=rig.DATA_PATHS[data_path])
    for site in "ab":
        fed.ctl("policy", "set", "/", f"sites={site}")
        fed.ctl("put", "-", f"/{site}", input=site * 100)
    fed.site_root("a").rename(fed.dir / "away")
    await_state(fed, "a", "no-marker")
    assert sorted(os.listdir(mount.path)) == ["a", "b"]
    assert (mount.path / "a").stat().st_size == 100
    assert rig.errno_of((mount.path / "a").read_text) == errno.EIO
    assert (mount.path / "b").read_text() == "b" * 100
    (mount.path / "a").rename(mount.path / "renamed")
    (fed.dir / "away").rename(fed.site_root("a"))
    rig.wait_until(lambda: not rig.errno_of((mount.path / "renamed").read_text), what="a to be back")
    assert (mount.path / "renamed").read_text() == "a" * 100


def test_removed_files_and_their_chunks_leave_the_sites(fed, mnt):
    fed.ctl("policy", "set", "/", "layout=records")
    for name in ("removed.csv", "replaced.csv", "kept.csv"):
        (mnt.path / name).write_text("lat,lon\n10,20\n-30,40\n")
    fed.ctl("sync")
    kept = {each["disk"] for each in objects(fed, "/kept.csv")}
    assert len(on_disk(fed)) == 3 * len(kept) > 3
    (mnt.path / "removed.csv").unlink()
    (mnt.path / "kept.csv").rename(mnt.path / "replaced.csv")
    rig.wait_until(lambda: on_disk(fed) == kept, what="the objects to be removed")


@pytest.mark.root
def test_a_write_succeeds_elsewhere_when_a_site_has_only_just_filled(data_path):
    with small_sites(a=32, b=32) as fed:
        fed.mount(options=rig.DATA_PATHS[data_path])
        prefer(fed, "a", "b")
        with full(fed):
            assert place(fed, "f", b"x" * MIB) == "b"


@pytest.mark.root
def test_there_is_no_space_only_when_every_site_is_full():
    with small_sites(a=16, b=16) as fed:
        mount = fed.mount()
        prefer(fed, "a", "b")
        written = 0
        while not (code := rig.errno_of((mount.path / str(written)).write_bytes, b"x" * MIB)):
            written += 1
            assert written <= 32
        assert code == errno.ENOSPC
        assert written >= 28


def test_a_file_that_the_manager_placed_counts_as_backlog_for_the_mount(fed, mnt):
    for site, rate in (("a", "12K"), ("b", "11K"), ("c", "10K")):
        fed.ctl("site", "set", site, f"link={rate}")
    with contextlib.ExitStack() as stack:
        for name in "123":
            stack.enter_context(open(mnt.path / name, "wb")).write(bytes(8 * MIB))
    assert [site_of(fed, f"/{name}") for name in "123"] == ["a", "b", "c"]
