"""Rasters when files are bad, change or move, and when sites and disks fail."""

import errno
import os
import random
import socket

import numpy as np
import pytest
from osgeo import gdal

import rig
from rasters import bricks_of, new_directory, noise, refusal, view, write_scene

PIXELS = noise((2, 700, 900))


def whole(path, terms="scale=1"):
    return np.load(view(path, f"{terms}.npy"))


def test_a_view_is_the_same_before_and_after_organising(federation):
    path = write_scene(new_directory(federation) / "a.tif", PIXELS, options=["COMPRESS=DEFLATE", "TILED=YES"])
    names = [view(path, terms) for terms in ("scale=1.tif", "scale=4.tif", "window=250,250,9,9+bands=2.npy")]
    with rig.opened(path):
        assert federation.json("query", names[0], "--explain")["scans"] == 1
        before = [name.read_bytes() for name in names]
    federation.ctl("sync", path)
    assert federation.json("query", names[0], "--explain")["scans"] == 0
    assert [federation.ctl("query", name, text=False).stdout for name in names] == before
    assert np.array_equal(whole(path), PIXELS)


def test_views_follow_another_clients_changes_at_once(federation, tmp_path):
    scenes = new_directory(federation)
    other = federation.mount("other", "access=agent")
    (scenes / "below").mkdir()
    path = scenes / "below/a.tif"
    far = other.path / scenes.name / "below/a.tif"
    for seed in range(3):
        pixels = noise((1, 300, 300), seed=seed)
        path.write_bytes(write_scene(tmp_path / "a.tif", pixels).read_bytes())
        for line in range(4):
            for name in (path, far):
                assert np.array_equal(whole(name, f"lines={line}..299"), pixels[:, line:])
            federation.ctl("sync", path)
    federation.ctl("policy", "set", scenes, "layout=plain")
    assert not view(far, "lines=3..299.npy").exists()
    rig.wait_until(lambda: len(federation.json("where", path)["objects"]) == 1)
    other.unmount()


def test_an_open_view_of_a_replaced_scene_fails_rather_than_mix(federation):
    path = write_scene(new_directory(federation) / "a.tif", PIXELS)
    with rig.opened(path), rig.opened(view(path, "scale=1.npy"), os.O_RDONLY) as fd:
        write_scene(path.with_name("b.tif"), PIXELS[::-1])
        path.write_bytes(path.with_name("b.tif").read_bytes())
        assert rig.errno_of(os.pread, fd, 100, 1 << 20) == errno.ESTALE


def test_an_open_view_outlasts_what_leaves_its_pixels_alone(federation):
    path = write_scene(new_directory(federation) / "a.tif", PIXELS)
    with rig.opened(path), open(view(path, "scale=1.npy"), "rb") as unorganised:
        open(path, "r+b").close()
        assert np.array_equal(np.load(unorganised), PIXELS)
    federation.ctl("sync", path)
    with open(view(path, "lines=1..699.npy"), "rb") as organised:
        for site in "ab":
            federation.ctl("migrate", path, "--to", site)
        assert np.array_equal(np.load(organised), PIXELS[:, 1:])


def test_another_access_lays_the_bricks_again(federation):
    path = write_scene(new_directory(federation) / "a.tif", PIXELS)
    costs = {}
    for order in ("lines", "columns"):
        federation.ctl("policy", "set", path.parent, f"access={order}")
        federation.ctl("sync", path)
        assert os.getxattr(path, "user.atlas.order").decode() == order
        costs[order] = federation.json("query", view(path, "columns=100..110"), "--explain")
        assert np.array_equal(whole(path), PIXELS)
    assert costs["columns"]["chunks"] == 1 < costs["lines"]["chunks"]
    assert costs["columns"]["bytes_read"] < costs["lines"]["bytes_read"] / 5


@pytest.mark.parametrize(
    ("name", "driver"),
    [("a.tif", "GTiff"), ("a.tif", "COG"), ("a.img", "ENVI"), ("a.png", "PNG"), ("a.jpg", "JPEG")],
)
def test_a_truncated_file_is_named_and_left_whole(federation, name, driver):
    scenes = new_directory(federation)
    path = write_scene(scenes / name, noise((1, 700, 900), "uint8"), driver=driver)
    good = write_scene(scenes / "good.tif", PIXELS)
    os.truncate(path, size := path.stat().st_size // 2)
    assert "truncated" in refusal(federation, view(path, "lines=0"))
    done = federation.ctl("sync", scenes, check=False)
    assert done.returncode == 1 and name in done.stderr and "truncated" in done.stderr
    assert "truncated" in refusal(federation, view(path, "lines=0"))
    assert path.stat().st_size == size and not bricks_of(federation, path)
    assert np.array_equal(whole(good), PIXELS)


def test_a_file_that_names_others_gets_none_of_them(federation, tmp_path):
    scenes = new_directory(federation)
    private = write_scene(tmp_path / "private.tif", noise((1, 9, 9), "uint8"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        for name, target in {
            "file": private,
            "host": f"/vsicurl/http://127.0.0.1:{server.getsockname()[1]}/a.tif",
        }.items():
            (scenes / f"{name}.vrt").write_text(
                '<VRTDataset rasterXSize="9" rasterYSize="9"><VRTRasterBand dataType="Byte" band="1">'
                f"<SimpleSource><SourceFilename>{target}</SourceFilename></SimpleSource>"
                "</VRTRasterBand></VRTDataset>"
            )
            assert "only names other files" in refusal(federation, scenes / f"{name}.vrt+lines=0")
        (scenes / "a.mrf").write_text(
            '<MRF_META><Raster><Size x="9" y="9" c="1"/><Compression>NONE</Compression>'
            f"<DataFile>{private}</DataFile><IndexFile>{private}</IndexFile></Raster></MRF_META>"
        )
        refusal(federation, scenes / "a.mrf+lines=0")
        assert rig.errno_of(server.accept) == errno.EAGAIN


def test_a_small_file_that_claims_terabytes_is_refused(federation):
    path = new_directory(federation) / "bomb.tif"
    gdal.GetDriverByName("GTiff").Create(
        str(path), 10**6, 10**6, options=["SPARSE_OK=YES", "TILED=YES", "BLOCKXSIZE=8192", "BLOCKYSIZE=8192"]
    )
    assert "times its size" in refusal(federation, view(path, "lines=0"))


def test_a_variable_of_a_real_grid(federation, shared_data):
    scenes = new_directory(federation)
    original = shared_data / "grids/bcsd_obs_1999.nc"
    (path := scenes / original.name).write_bytes(original.read_bytes())
    assert "variables to one, such as pr, tas" in refusal(federation, view(path, "bands=1"))
    federation.ctl("policy", "set", scenes, "variables=tas")
    federation.ctl("sync", scenes)
    np.testing.assert_array_equal(whole(path), gdal.Open(f'NETCDF:"{original}":tas').ReadAsArray())


@pytest.mark.root
def test_a_view_needs_the_right_to_read_its_scene(federation):
    path = write_scene(new_directory(federation) / "a.tif", PIXELS)
    federation.ctl("sync", path)
    name = view(path, "lines=0.npy")
    for mode, code in [(0o644, 0), (0o644, 0), (0o600, errno.EACCES)]:
        path.chmod(mode)
        assert name.read_bytes()
        assert rig.as_user(1000, rig.errno_of, name.read_bytes) == code


def test_damaged_bricks_are_never_served_and_are_rebuilt(fed, access):
    fed.mount(options=access)
    path = write_scene(new_directory(fed) / "a.tif", PIXELS)
    fed.ctl("sync")
    rng = random.Random(1)
    for number, run in enumerate(bricks_of(fed, path)):
        stored = fed.site_root(run["site"]) / run["path"]
        data = bytearray(stored.read_bytes())
        data[rng.randrange([20, 50, len(data)][number % 3])] ^= 1
        stored.write_bytes(data[: len(data) // 2] if number == 1 else data)
    assert np.array_equal(whole(path), PIXELS)
    assert np.array_equal(whole(path, "scale=2"), PIXELS[:, 1::2, 1::2])
    fed.ctl("scrub")
    fed.ctl("sync")
    assert fed.json("query", view(path, "scale=1"), "--explain")["scans"] == 0
    fed.ctl("scrub")
    fed.ctl("fsck")


def test_bricks_migrate_by_cell_and_outlive_a_site_and_a_restart(fed):
    mount = fed.mount(options="access=agent")
    path = write_scene(
        new_directory(fed, "replicas=2", "access=columns") / "a.tif",
        PIXELS,
        place=(4326, (-4.5, 0.01, 0, 52, 0, -0.01)),
    )
    fed.ctl("sync")
    fed.kill("site-a")
    assert np.array_equal(whole(path), PIXELS)
    mount.unmount()
    fed.down()
    fed.up().mount()
    fed.ctl("policy", "set", path.parent, "replicas=1")
    fed.ctl("sync")
    fed.ctl("migrate", path, "--to", "a")
    assert np.array_equal(whole(path, "lines=1..699"), PIXELS[:, 1:])
    fed.ctl("migrate", path, "--geohash", "u", "--to", "c")
    sites = [
        list(fed.json("query", view(path, terms), "--explain")["sites"])
        for terms in ("columns=0..9", "columns=890..")
    ]
    assert sites == [["a"], ["c"]]
    assert np.array_equal(whole(path, "lines=2..699"), PIXELS[:, 2:])
