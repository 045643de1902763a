"""Neighbouring tiles lie together, equal ones once, and a region moves by itself."""

import collections
import os
import random
import shutil

import pytest

import rig
from packs import (
    kinds,
    laid_out,
    mbtiles_rows,
    pyramid,
    read_tree,
    stored_bytes,
    tile_at,
    where_in_packs,
    write_tree,
)
from steps import MIB, agents, contents_for, frozen, mount_tmpfs
from tables import objects


@pytest.fixture(scope="module")
def mounted():
    with rig.Federation() as fed:
        fed.up().mount()
        yield fed
        fed.ctl("fsck")


def assert_groups_lie_together(fed, top, tiles, side):
    groups = collections.defaultdict(list)
    for name, place in where_in_packs(fed, top, tiles).items():
        *above, x, y = name.removesuffix(".png").split("/")
        groups[*above, int(x) // side, int(y) // side].append(place)
    for places in groups.values():
        (pack, first), (last_pack, last) = min(places), max(places)
        assert (pack, last - first) == (last_pack, 600 * (len(places) - 1))


@pytest.mark.parametrize(("side", "scheme"), [(8, "xyz"), (4, "tms")])
def test_groups_lie_together_in_whatever_order_they_arrived(mounted, tmp_path, side, scheme):
    top = laid_out(mounted, "layout=tiles", f"group={side}", f"scheme={scheme}")
    tiles = pyramid(6, range(5, 21), range(28, 42)) | pyramid(1, range(2), range(2))
    tiles |= {f"other/{name}": contents_for(name, 600) for name in pyramid(6, range(8, 10), range(32, 34))}
    names = random.Random(side).sample(list(tiles), len(tiles))
    for turn in range(4):
        some = {name: tiles[name] for name in names[turn::4]}
        if turn % 2:
            write_tree(tmp_path / str(turn), some)
            rig.run("tar", "cf", tmp_path / "some.tar", "-C", tmp_path / str(turn), *some)
            mounted.ctl("put", tmp_path / "some.tar", top)
        else:
            write_tree(top, some)
        mounted.ctl("sync", top)
    assert_groups_lie_together(mounted, top, tiles, side)
    assert read_tree(top) == tiles
    before = objects(mounted, top)
    mounted.ctl("sync", top)
    assert objects(mounted, top) == before


def test_a_renamed_tile_joins_its_new_group(mounted):
    top = laid_out(mounted, "layout=tiles")
    write_tree(top, pyramid(5, range(16), range(4)))
    write_tree(top, {"5/1/draft": contents_for("draft", 600)})
    mounted.ctl("sync", top)
    (top / "5/1/draft").rename(top / "5/1/5.png")
    (top / "5/15").rename(top / "5/20")
    mounted.ctl("sync", top)
    tiles = read_tree(top)
    assert len(tiles) == 65
    assert_groups_lie_together(mounted, top, tiles, 8)
    mounted.ctl("policy", "set", top, "group=2")
    mounted.ctl("sync", top)
    assert_groups_lie_together(mounted, top, tiles, 2)


def test_equal_tiles_are_stored_once_and_stay_separate_files(mounted):
    top = laid_out(mounted, "layout=tiles")
    sea = contents_for("sea", 20_000)
    tiles = write_tree(top, dict.fromkeys(pyramid(5, range(0, 32, 3), range(0, 32, 3)), sea))
    mounted.ctl("sync", top)
    assert stored_bytes(mounted, top) < 2 * len(sea)
    with open(top / "5/0/0.png", "r+b") as tile:
        tile.write(b"land")
    (top / "5/3/3.png").unlink()
    del tiles["5/3/3.png"]
    mounted.ctl("sync", top)
    assert read_tree(top) == tiles | {"5/0/0.png": b"land" + sea[4:]}


def test_a_name_that_is_no_tiles_is_an_ordinary_small_file(mounted):
    top = laid_out(mounted, "layout=tiles")
    names = [
        "index.html",
        "2/4/0.png",
        "2/0/4.png",
        "2/01/1.png",
        "2/1/-1.png",
        "2/1/1",
        "99/1/1.png",
        "2/1/1.",
        "x/1/1.png",
    ]
    files = write_tree(top, {name: contents_for(name) for name in [*names, "2/1/99999999999999999999.png"]})
    mounted.ctl("migrate", top, "--to", "a")
    assert (kinds(mounted, top), read_tree(top)) == (["pack"], files)
    for cell in "0bcu":
        assert "no tile" in mounted.ctl("migrate", top, "--geohash", cell, "--to", "b").stderr


@pytest.mark.parametrize("scheme", ["xyz", "tms"])
def test_migrating_a_cell_moves_its_tiles_and_no_distant_ones(mounted, scheme):
    top = laid_out(mounted, "layout=tiles", f"scheme={scheme}", "sites=a")
    towns = {"oslo": (10.75, 59.91), "bergen": (5.32, 60.39), "cape": (10.75, -59.91), "denver": (-105, 39.7)}
    names = {}
    for town, place in towns.items():
        x, y = tile_at(10, *place)
        names[town] = f"10/{x}/{y if scheme == 'xyz' else 1023 - y}.png"
    files = write_tree(
        top, {name: contents_for(name) for name in [*names.values(), "0/0/0.png", "index.html"]}
    )
    files |= write_tree(top, {names["oslo"]: b"newer"})
    mounted.ctl("migrate", top, "--geohash", "u4x", "--to", "c")
    mounted.ctl("sync", top)
    assert {name for name in files if mounted.json("where", top / name)["sites"] == ["c"]} == {
        names["oslo"],
        "0/0/0.png",
    }
    assert [each["geohash"] for each in objects(mounted, top) if each["site"] == "c"] == ["u4x"]
    mounted.ctl("policy", "unset", top, "sites")
    files |= write_tree(top, {names["oslo"]: b"newest", names["cape"]: contents_for("cape")})
    mounted.ctl("sync", top)
    assert (mounted.json("where", top / names["oslo"])["sites"], read_tree(top)) == (["c"], files)


@pytest.mark.parametrize("scheme", ["xyz", "tms"])
def test_reading_a_tile_fetches_its_group_and_a_run_is_followed(fed, tmp_path, scheme):
    tiles = write_tree(tmp_path / "in", pyramid(7, range(24), range(48), 8000))
    fed.ctl("policy", "set", "/", "layout=tiles", f"scheme={scheme}")
    fed.ctl("put", tmp_path / "in/7", "/")
    far = fed.mount(options="access=agent,site_timeout=1,timeout=2").path

    def read(columns, rows):
        return all((far / name).read_bytes() == tiles[name] for name in pyramid(7, columns, rows, 0))

    assert read([11], [13])
    with frozen(*agents(fed)):
        assert read(range(8, 16), range(8, 16)[::-2])
    assert read([20], [3]) and read([1], [41])
    with frozen(*agents(fed), fed.pid("mdm")):
        assert read([7, 0], [47, 40])
    assert read([3], range(48)) and read(range(24), [30]) and read_tree(far) == tiles


def test_real_mbtiles_make_the_round_trip_the_right_way_up(mounted, shared_data, tmp_path):
    source = shared_data / "tiles/europe_z4-8.mbtiles"
    rows = mbtiles_rows(source)
    assert len(rows) == 2621
    for scheme in ("xyz", "tms"):
        top = laid_out(mounted, "layout=tiles", f"scheme={scheme}")
        assert mounted.json("put", source, top)["files"] == 2621
        assert read_tree(top) == {
            f"{z}/{x}/{y if scheme == 'tms' else 2**z - 1 - y}.png": data for (z, x, y), data in rows.items()
        }
        assert stored_bytes(mounted, top) < 1.1 * sum(map(len, set(rows.values())))
        mounted.ctl("get", top, out := tmp_path / f"{scheme}.mbtiles")
        assert mbtiles_rows(out) == rows
        added = {("format",): "png", ("minzoom",): "4", ("maxzoom",): "8"}
        kept = {name: value for name, value in mbtiles_rows(source, "metadata").items() if value is not None}
        assert mbtiles_rows(out, "metadata") == kept | added
        if scheme == "xyz":
            assert os.path.exists(top / "8/{}/{}.png".format(*tile_at(8, 2.35, 48.86)))
            mounted.ctl("get", top, tmp_path / "tree")
            assert read_tree(tmp_path / "tree") == read_tree(top)


def test_bad_values_of_the_keys_for_tiles_are_refused(mounted):
    for pair, cause in [
        ("group=6", "power of two"),
        ("group=64", "to 32"),
        ("scheme=wmts", "xyz or tms"),
        ("versions=0", "1 to 100"),
    ]:
        assert cause in mounted.ctl("policy", "set", "/", pair, check=False).stderr


@pytest.mark.root
def test_groups_that_outgrow_memory_and_then_the_cache_directory_read_right(fed, tmp_path):
    tiles = write_tree(tmp_path / "in", pyramid(6, range(48), range(48), 40_000))
    fed.ctl("policy", "set", "/", "layout=tiles", "group=4")
    fed.ctl("put", tmp_path / "in/6", "/")
    mount_tmpfs(fed.dir / "cache", 128 * MIB)
    far = fed.mount(options="access=agent").path
    names = random.Random(1).sample(list(tiles), 1000)
    assert [name for name in names if (far / name).read_bytes() != tiles[name]] == []
    assert 10 * MIB < shutil.disk_usage(fed.dir / "cache").used < 20 * MIB
