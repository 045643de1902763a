"""Rasters that are written through views, by several clients at once."""

import errno
import os
import random
import shutil
from functools import partial

import numpy as np
import pytest
from osgeo import gdal

import rig
from rasters import (
    ORDERS,
    UTM,
    bricks_of,
    check_translation,
    facts_of,
    new_directory,
    noise,
    pixels_of,
    view,
    write_scene,
)

PIXELS = noise((2, 1100, 1300))


@pytest.fixture(scope="module")
def model(federation):
    """A scene where there is no layout."""
    return write_scene(federation.mounts[0].path / "model.tif", PIXELS)


@pytest.fixture(scope="module")
def clients(federation):
    return [
        federation.mounts[0],
        federation.mount("far", "access=agent"),
        federation.mount("near", "nopassthrough"),
    ]


def create(fed, model, *options, order="blocks"):
    path = new_directory(fed, f"access={order}") / "out.tif"
    fed.ctl("raster", "create", "--like", model, path, *options)
    return path


def cut_up(rng, x, y, width, height, depth):
    """Windows that cover a rectangle once."""
    if not depth or min(width, height) < 2:
        return [(x, y, width, height)]
    if depth % 2:
        at = rng.randrange(1, width)
        return cut_up(rng, x, y, at, height, depth - 1) + cut_up(
            rng, x + at, y, width - at, height, depth - 1
        )
    at = rng.randrange(1, height)
    return cut_up(rng, x, y, width, at, depth - 1) + cut_up(rng, x, y + at, width, height - at, depth - 1)


def write_windows(path, windows):
    for x, y, width, height in windows:
        np.save(view(path, f"window={x},{y},{width},{height}.npy"), PIXELS[:, y : y + height, x : x + width])


@pytest.mark.parametrize("order", ORDERS)
def test_clients_write_neighbouring_windows_at_once(federation, model, clients, order):
    path = create(federation, model, order=order)
    assert len({each["site"] for each in bricks_of(federation, path)}) == 3
    assert not pixels_of(path).any()
    windows = cut_up(random.Random(order), 0, 0, 1300, 1100, 5)
    names = [client.path / path.parent.name / path.name for client in [*clients, clients[1]]]
    rig.in_processes(*(partial(write_windows, name, windows[at::4]) for at, name in enumerate(names)))
    for name in names[:3]:
        assert np.array_equal(pixels_of(name), PIXELS)
        check_translation(
            name, "window=200,300,700,600+scale=2", model, srcWin=[200, 300, 700, 600], width=350, height=300
        )
    found = gdal.Open(str(path))
    assert (found.GetGeoTransform(), facts_of(found)) == (UTM[1], facts_of(gdal.Open(str(model))))
    federation.ctl("sync", path)
    assert os.getxattr(path, "user.atlas.order").decode() == order


def test_each_way_of_writing_a_window(federation, model, tmp_path):
    path = create(federation, model)
    expected = np.zeros_like(PIXELS)

    def window(number, extension="tif"):
        x, y = 130 * number + 3, 100 * number
        expected[:, y : y + 300, x : x + 270] = part = noise((2, 300, 270), seed=number)
        return view(path, f"window={x},{y},270,300.{extension}"), part

    for number, options in enumerate(
        [
            [],
            ["TILED=YES", "COMPRESS=LZW", "PREDICTOR=2"],
            ["INTERLEAVE=BAND", "BIGTIFF=YES", "ENDIANNESS=BIG"],
        ]
    ):
        name, part = window(number)
        rig.run("cp", "-p", write_scene(tmp_path / "part.tif", part, options=options), name)
    name, part = window(3)
    rig.run("sh", "-c", 'cat "$0" >"$1"', write_scene(tmp_path / "part.tif", part), name)
    name, part = window(4)
    gdal.Translate(str(name), str(write_scene(tmp_path / "part.tif", part)))
    name, part = window(5)
    dataset = gdal.Open(str(name), gdal.GA_Update)
    dataset.WriteArray(part.copy())
    del dataset
    name, part = window(6, "npy")
    mapped = np.load(name, mmap_mode="r+")
    mapped[:] = part
    mapped.flush()
    del mapped
    np.save(view(path, "lines=1099+bands=2.npy"), PIXELS[0, :1])
    expected[1, 1099] = PIXELS[0, 0]
    assert np.array_equal(pixels_of(path), expected)


def save(path, data):
    fd = os.open(path, os.O_WRONLY | os.O_TRUNC)
    os.write(fd, data)
    os.close(fd)


def test_what_does_not_fit_is_refused_at_close_and_changes_nothing(federation, model, tmp_path):
    path = create(federation, model)
    part = PIXELS[:, :300, :270]
    files = [
        write_scene(tmp_path / f"{at}.tif", each).read_bytes()
        for at, each in enumerate([part, part[:1], part[:, 1:], part.astype("int16")])
    ]
    for each in (part, part[:, 1:], part.astype("float32"), np.asfortranarray(part)):
        np.save(tmp_path / "part.npy", each)
        files.append((tmp_path / "part.npy").read_bytes())
    files[0], files[4] = files[0][:-1], files[4][:-1]
    for data in [*files, b"no raster"]:
        assert rig.errno_of(save, view(path, "window=0,0,270,300"), data) == errno.EINVAL
    for terms in ("scale=2", "diagonal=0,0,5,5", "bands=1,1"):
        assert rig.errno_of(save, view(path, terms), b"") in (errno.EROFS, errno.EACCES)
    assert not pixels_of(path).any()


def test_a_canvas_may_differ_from_its_model(federation, model):
    path = create(federation, model, "--bands", "1", "--type", "float32", "--nodata", "nan")
    np.save(view(path, "window=5,6,2,1.npy"), np.array([[0.25, -1]], "float32"))
    found = pixels_of(path)
    assert found[~np.isnan(found)].tolist() == found[0, 6, 5:7].tolist() == [0.25, -1]
    for arguments, words in {
        (path,): "File exists",
        (path.with_name("b.tif"), "--nodata", "-1"): "not a value of type UInt16",
        (model.with_name("b.tif"),): "layout=raster",
    }.items():
        assert words in federation.ctl("raster", "create", "--like", model, *arguments, check=False).stderr
    assert os.listdir(path.parent) == [path.name]


def test_a_window_of_an_overwritten_canvas_writes_nothing(federation, model):
    path = create(federation, model)
    name = view(path, "lines=0..9.npy")
    data = name.read_bytes()
    fd = os.open(name, os.O_WRONLY | os.O_TRUNC)
    os.write(fd, data)
    shutil.copyfile(model, path)
    assert rig.errno_of(os.close, fd) == errno.ESTALE
    assert path.read_bytes() == model.read_bytes()


@pytest.mark.root
def test_only_who_may_write_the_canvas_may_write_its_windows(federation, model):
    path = create(federation, model)
    for mode, code in {0o644: errno.EACCES, 0o666: 0}.items():
        path.chmod(mode)
        assert rig.as_user(1000, rig.errno_of, write_windows, path, [(0, 0, 9, 9)]) == code


def test_closed_windows_survive_crashes_and_the_loss_of_a_site(fed):
    mount = fed.mount(options="access=agent")
    model = write_scene(mount.path / "model.tif", PIXELS)
    path = new_directory(fed, "replicas=2") / "out.tif"
    fed.ctl("raster", "create", "--like", model, path)
    write_windows(path, [(0, 0, 700, 1100)])
    os.kill(mount.pid, 9)
    fed.kill("mdm")
    fed.up().mount(options="access=agent")
    write_windows(path, [(700, 0, 600, 1100)])
    fed.ctl("sync")
    fed.kill("site-b")
    assert np.array_equal(np.load(view(path, "scale=1.npy")), PIXELS)
