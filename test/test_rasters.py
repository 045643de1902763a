"""Views of rasters, against gdal_translate, GDAL's rasteriser and NumPy's slices."""

import errno
import json
import os
import random
import shutil

import numpy as np
import pytest
from osgeo import gdal, ogr, osr

import rig
from rasters import (
    ORDERS,
    UTM,
    bricks_of,
    check_translation,
    new_directory,
    noise,
    pixels_of,
    reference,
    refusal,
    view,
    write_scene,
)

PIXELS = noise((3, 1100, 1300))


@pytest.fixture
def scenes(federation):
    return new_directory(federation)


@pytest.fixture(scope="module")
def scene(federation):
    """One that is organised, for the tests that only read."""
    path = write_scene(new_directory(federation) / "scene.tif", PIXELS, nodata=7)
    federation.ctl("sync", path)
    return path


def lonlat(dataset, points):
    steps = dataset.GetGeoTransform()
    projected = [gdal.ApplyGeoTransform(steps, float(x), float(y)) for x, y in points]
    return np.array(
        osr.CoordinateTransformation(dataset.GetSpatialRef(), reference(4326)).TransformPoints(projected)
    )[:, :2]


def window_of(found, source):
    x, y = gdal.ApplyGeoTransform(
        gdal.InvGeoTransform(source.GetGeoTransform()), *found.GetGeoTransform()[::3]
    )
    return [round(x), round(y), found.RasterXSize, found.RasterYSize]


def check_box(path, original):
    """A box has exactly the lines and columns that it touches."""
    source = gdal.Open(str(original))
    width, height = source.RasterXSize, source.RasterYSize
    corners = lonlat(source, [(width * 0.31, height * 0.27), (width * 0.58, height * 0.66)])
    (west, south), (east, north) = corners.min(0), corners.max(0)
    terms = f"bbox={west!r},{south!r},{east!r},{north!r}"
    projected = osr.CoordinateTransformation(reference(4326), source.GetSpatialRef()).TransformBounds(
        west, south, east, north, 200
    )
    back = gdal.InvGeoTransform(source.GetGeoTransform())
    left, top = np.floor(gdal.ApplyGeoTransform(back, projected[0], projected[3])).astype(int)
    right, bottom = np.ceil(gdal.ApplyGeoTransform(back, projected[2], projected[1])).astype(int)
    check_translation(path, terms, original, srcWin=[left, top, right - left, bottom - top])


@pytest.mark.parametrize("order", ORDERS)
def test_real_scenes_equal_gdal_translate(federation, shared_data, order):
    scenes = new_directory(federation, f"access={order}")
    originals = sorted((shared_data / "rasters").iterdir())
    for original in originals:
        shutil.copy(original, scenes)
    federation.ctl("sync", scenes)
    for original in originals:
        path, source = scenes / original.name, gdal.Open(str(original))
        width, height, last = source.RasterXSize, source.RasterYSize, source.RasterCount
        assert path.read_bytes() == original.read_bytes()
        assert bricks_of(federation, path)
        check_translation(path, "", original)
        check_translation(
            path,
            f"window=100,200,64,130+bands={last},1",
            original,
            srcWin=[100, 200, 64, 130],
            bandList=[last, 1],
        )
        check_translation(path, "lines=63..257", original, srcWin=[0, 63, width, 195])
        check_translation(path, "columns=255..", original, srcWin=[255, 0, width - 255, height])
        check_translation(
            path, f"window={width - 1}_{height - 1}_1_1", original, srcWin=[width - 1, height - 1, 1, 1]
        )
        check_box(path, original)


@pytest.mark.parametrize("order", ORDERS)
def test_random_views_equal_slices(federation, order):
    path = write_scene(new_directory(federation, f"access={order}") / "a.tif", PIXELS)
    federation.ctl("sync", path)
    assert len({each["site"] for each in bricks_of(federation, path)}) == 3
    rng = random.Random(order)
    for _ in range(60):
        x, y = rng.randrange(1200), rng.randrange(1000)
        width, height = rng.randint(32, 1300 - x), rng.randint(32, 1100 - y)
        bands, scale = rng.choices(range(3), k=rng.randint(1, 4)), rng.choice([1, 1, 2, 3, 4, 6, 8, 20, 32])
        lines = [line for line in range(y, y + height) if line % scale == scale // 2]
        columns = [column for column in range(x, x + width) if column % scale == scale // 2]
        terms = (
            f"window={x},{y},{width},{height}+bands={','.join(str(band + 1) for band in bands)}+scale={scale}"
        )
        assert np.array_equal(np.load(view(path, f"{terms}.npy")), PIXELS[np.ix_(bands, lines, columns)]), (
            terms
        )
    for _ in range(20):
        step, height, width = rng.choice([1, -1, 2]), rng.randint(1, 500), rng.randint(1, 200)
        x, y = rng.randrange(100) + (500 if step < 0 else 0), rng.randrange(600)
        expected = [PIXELS[:, y + i, x + i * step :][:, :width] for i in range(height)]
        assert np.array_equal(
            np.load(view(path, f"diagonal={x},{y},{width},{height},{step}.npy")), np.stack(expected, 1)
        )


def test_scaled_view_equals_gdal_translate(scene):
    for scale in (2, 3, 8):
        check_translation(
            scene,
            f"window=48,24,960,720+scale={scale}",
            srcWin=[48, 24, 960, 720],
            width=960 // scale,
            height=720 // scale,
        )


def test_scaled_view_reads_only_overviews(federation, scene):
    whole, small = (
        federation.json("query", view(scene, terms), "--explain") for terms in ("scale=1", "scale=8")
    )
    assert whole["scans"] == small["scans"] == 0
    assert len(whole["sites"]) == 3
    assert 0 < small["bytes_read"] < whole["bytes_read"] / 20


def test_each_pixel_of_a_diagonal_keeps_its_place(scene):
    found = gdal.Open(str(view(scene, "diagonal=700,50,9,600,-1")))
    for i, j in [(0, 0), (8, 599), (3, 200)]:
        here = gdal.ApplyGeoTransform(found.GetGeoTransform(), i + 0.5, j + 0.5)
        assert here == pytest.approx(
            gdal.ApplyGeoTransform(UTM[1], 700 + i - j + 0.5, 50 + j + 0.5), abs=1e-6
        )
        assert pixels_of(found)[1, j, i] == PIXELS[1, 50 + j, 700 + i - j]


def check_mask(path, terms, polygon):
    """`polygon` is in the scene's projection."""
    source, found = gdal.Open(str(path)), gdal.Open(str(view(path, terms)))
    mask = gdal.GetDriverByName("MEM").Create("", source.RasterXSize, source.RasterYSize)
    mask.SetGeoTransform(source.GetGeoTransform())
    shapes = ogr.GetDriverByName("Memory").CreateDataSource("")
    layer = shapes.CreateLayer("")
    feature = ogr.Feature(layer.GetLayerDefn())
    feature.SetGeometry(polygon)
    layer.CreateFeature(feature)
    gdal.RasterizeLayer(mask, [1], layer, burn_values=[1])
    x, y, width, height = window_of(found, source)
    inside = mask.ReadAsArray(x, y, width, height)
    assert 0 < inside.sum() == mask.ReadAsArray().sum() < inside.size
    assert np.array_equal(pixels_of(found), np.where(inside, PIXELS[:, y : y + height, x : x + width], 7))


def test_polygon_in_pixels_equals_gdals_rasteriser(scene):
    corners = [(10.2, 20.1), (900.7, -50.3), (400.4, 300.9), (1400.1, 1000.6), (30.3, 700.8)]
    ring = ",".join(
        "{} {}".format(*gdal.ApplyGeoTransform(UTM[1], *corner)) for corner in [*corners, corners[0]]
    )
    check_mask(
        scene,
        "polygon=" + ",".join(f"{x},{y}" for x, y in corners),
        ogr.CreateGeometryFromWkt(f"POLYGON(({ring}))"),
    )


def test_shape_with_a_hole_and_far_corners_equals_gdals_rasteriser(scene):
    wkt = (
        "MULTIPOLYGON(((15.1 59.8,15.4 59.75,15.35 59.95,15.1 59.8),"
        "(15.25 59.81,15.33 59.8,15.3 59.86,15.25 59.81)),"
        "((15.5 59.9,17 59.5,17 60.9,15.5 59.9)))"
    )
    (scene.parent / ".shapes").mkdir()
    (scene.parent / ".shapes/lake.wkt").write_text(wkt)
    polygon = ogr.CreateGeometryFromWkt(wkt)
    polygon.Segmentize(0.0005)
    polygon.Transform(osr.CoordinateTransformation(reference(4326), reference(UTM[0])))
    check_mask(scene, "within=lake.tif", polygon)


def test_every_type_and_its_nodata(federation, scenes):
    nodata = {
        "uint8": 255,
        "int16": -32768,
        "uint32": 0,
        "int32": None,
        "int64": None,
        "float32": float("nan"),
        "float64": -1.7976931348623157e308,
        "complex64": None,
        "complex128": None,
    }
    for kind, value in nodata.items():
        write_scene(scenes / f"{kind}.tif", noise((2, 270, 300), kind), nodata=value)
    federation.ctl("sync", scenes)
    for kind in nodata:
        check_translation(scenes / f"{kind}.tif", "window=3,250,290,20", srcWin=[3, 250, 290, 20])


def test_other_formats_and_their_sidecars(federation, scenes, tmp_path):
    forms = {
        "a.img": "ENVI",
        "b.png": "PNG",
        "c.jp2": "JP2OpenJPEG",
        "d.img": "HFA",
        "e.bil": "EHdr",
        "f.nc": "netCDF",
    }
    for name, driver in forms.items():
        write_scene(
            tmp_path / name, noise((1, 270, 300), "int16" if driver == "netCDF" else "uint8"), driver=driver
        )
    for each in tmp_path.iterdir():
        shutil.copy(each, scenes)
    federation.ctl("sync", scenes)
    for name in forms:
        check_translation(scenes / name, "window=3,5,290,260", tmp_path / name, srcWin=[3, 5, 290, 260])


def test_a_sidecar_is_followed(federation, scenes):
    path = write_scene(scenes / "map.png", noise((1, 40, 50), "uint8"), place=None, driver="PNG")
    assert "no georeferencing" in refusal(federation, view(path, "bbox=0,0,1,1"))
    for west in (10, 20):
        (scenes / "map.pgw").write_text(f"2\r\n0\r\n0\r\n-2\r\n{west + 1}\r\n99\r\n")
        assert gdal.Open(str(view(path, "lines=5.."))).GetGeoTransform() == (west, 2, 0, 90, 0, -2)
        federation.ctl("sync", scenes)


def test_palette_names_and_scales_are_kept(federation, scenes):
    path = write_scene(scenes / "classes.tif", noise((1, 20, 30), "uint8"))
    dataset, palette = gdal.Open(str(path), gdal.GA_Update), gdal.ColorTable()
    palette.SetColorEntry(3, (10, 200, 30, 255))
    band = dataset.GetRasterBand(1)
    band.SetColorTable(palette)
    band.SetDescription('<land & "sea">')
    band.SetScale(0.01)
    band.SetOffset(-273.15)
    del band, dataset
    check_translation(path, "lines=2..9", srcWin=[0, 2, 30, 8])
    found = gdal.Open(str(view(path, "lines=2..9")))
    assert found.GetRasterBand(1).GetColorTable().GetColorEntry(3) == (10, 200, 30, 255)


def test_rotated_and_upside_down_scenes(scenes):
    for name, steps in {"turned": (5e5, 28, 9, 6.6e6, 9, -28), "up": (5e5, 30, 0, 6.6e6, 0, 30)}.items():
        path = write_scene(scenes / f"{name}.tif", PIXELS[:1, :200, :300], place=(UTM[0], steps))
        check_translation(path, "window=30,40,50,60", srcWin=[30, 40, 50, 60])
        lon, lat = lonlat(gdal.Open(str(path)), [(211.5, 37.5)])[0]
        assert np.load(view(path, f"bbox={lon},{lat},{lon},{lat}.npy")).tolist() == [[[PIXELS[0, 37, 211]]]]


@pytest.mark.parametrize("west", [-180, 0])
def test_a_box_may_span_the_seam_of_a_global_grid(scenes, west):
    pixels = noise((1, 180, 360))
    path = write_scene(scenes / "world.tif", pixels, place=(4326, (west, 1, 0, 90, 0, -1)))
    for box, lons in {
        "170,80,-175,90": range(170, 185),
        "-10,80,5,90": range(-10, 5),
        "-20,80,0,90": range(-20, 0),
    }.items():
        found = gdal.Open(str(view(path, f"bbox={box}")))
        assert np.array_equal(pixels_of(found), pixels[:, :10, [(lon - west) % 360 for lon in lons]]), box
        assert found.GetGeoTransform()[0] % 360 == lons[0] % 360
    assert np.array_equal(np.load(view(path, "bbox=-180,-90,180,90.npy")), pixels)


def test_a_scene_across_180_degrees(federation, scenes):
    path = write_scene(
        scenes / "fiji.tif", PIXELS[:1, :300, :300], place=(32760, (700e3, 1000, 0, 8.2e6, 0, -1000))
    )
    federation.ctl("sync", path)
    west, _, east, _ = json.loads(os.getxattr(path, "user.atlas.bbox"))
    assert 178 < west < 180 and -179 < east < -178
    assert np.array_equal(np.load(view(path, "bbox=170,-30,-170,0.npy")), PIXELS[:1, :300, :300])
    for box, count in {"-179.5,-18,-179,-17": 1, "179,-18,179.5,-17": 1, "0,-18,170,-17": 0}.items():
        assert len(federation.json("find", scenes, "--bbox", box)["files"]) == count


def test_a_scene_kept_as_one_file_a_band(federation, scenes):
    pixels = noise((11, 300, 280))
    for number, band in enumerate(pixels, 1):
        write_scene(scenes / f"LC08_B{number}.TIF", band)
    write_scene(scenes / "LC08_QA.TIF", pixels[0, :100])
    (scenes / "README.txt").write_text("Eleven bands.\n")
    federation.ctl("sync", scenes)
    for bands, indexes in {"2,10": [1, 9], "B11,b1": [10, 0], "3..5": [2, 3, 4]}.items():
        found = gdal.Open(str(scenes / f"+window=10,250,260,30+bands={bands}.tif"))
        assert np.array_equal(pixels_of(found), pixels[indexes, 250:280, 10:270])
        assert found.GetGeoTransform() == (500_300, 30, 0, 6_642_500, 0, -30)
    assert "LC08_QA.TIF differ in size" in refusal(federation, scenes / "+lines=0.tif")
    assert "it is no raster" in refusal(federation, scenes / "README.txt+lines=0.tif")


def test_a_large_view_is_read_in_swaths(federation, scenes):
    pixels = np.tile(noise((2, 1000, 500), "float64"), (1, 3, 3))[:, :2950]
    path = write_scene(scenes / "large.tif", pixels)
    federation.ctl("sync", path)
    assert np.array_equal(np.load(view(path, "lines=13..2949.npy")), pixels[:, 13:])
    found = gdal.Open(str(view(path, "lines=13..")))
    assert np.array_equal(found.ReadAsArray(700, 2000, 50, 600), pixels[:, 2013:2613, 700:750])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("window=1290,0,11,5", "outside the scene, which has columns 0 to 1299"),
        ("window=-1,0,5,5", "outside the scene"),
        ("lines=1100..", "outside the scene"),
        ("diagonal=1000,0,10,292", "outside the scene"),
        ("diagonal=10,0,10,12,-1", "outside the scene"),
        ("bbox=0,0,1,1", "the box lies outside the scene"),
        ("polygon=-9,-9,-5,-9,-5,-5", "polygon lies outside"),
        ("bands=4", "there is no band 4: the scene has bands 1 to 3"),
        ("bands=0", "there is no band 0"),
        ("bands=nir", 'no band is named "nir"'),
        ("window=0,0,0,5", "1 or more"),
        ("window=0,0,5.5,5", "whole numbers"),
        ("window=0,0,5", "with 4 numbers"),
        ("lines=9..3", "ends before it starts"),
        ("lines=0..3+window=0,9,5,5", "no pixel in common"),
        ("scale=4000", "leaves no pixel"),
        ("scale=2+scale=2", "twice"),
        ("diagonal=0,0,5,5+scale=2", "no other term"),
        ("within=nowhere", ".shapes"),
        ("mag>3", "the terms of a raster are"),
        ("lines=0.csv", "only .tif and .npy"),
    ],
)
def test_a_wrong_view_says_why(federation, scene, terms, words):
    assert words in refusal(federation, view(scene, terms))


def test_a_view_is_a_read_only_file_that_keeps_its_identity(scene):
    path = view(scene, "lines=0..9.tif")
    first, again, other = path.stat(), path.stat(), view(scene, "lines=0..8.tif").stat()
    assert first == again and first.st_ino != other.st_ino
    assert (first.st_size, first.st_mode & 0o777) == (len(path.read_bytes()), 0o444)
    assert rig.errno_of(open, path, "wb") == (errno.EROFS if rig.IS_ROOT else errno.EACCES)
    assert not view(scene, "lines=0..9.tif.aux.xml").exists()


def test_facts_are_attributes_and_follow_the_file(federation, scenes, tmp_path):
    about = {"SENSOR": "OLI", "ACQUISITION_DATE": "2020-02-15T10:45:00Z"}
    path = write_scene(scenes / "a.tif", PIXELS[:2, :300], nodata=int(PIXELS[0, 0, 0]), metadata=about)
    os.listxattr(path)
    federation.ctl("sync", path)
    keys = "width height bands type sensor acquired resolution units projection corners statistics"
    facts = {key: os.getxattr(path, f"user.atlas.{key}").decode() for key in keys.split()}
    source = gdal.Open(str(shutil.copy(path, tmp_path)))
    assert [
        facts[key]
        for key in ("width", "height", "bands", "type", "sensor", "acquired", "resolution", "units")
    ] == ["1300", "300", "2", "UInt16", "OLI", "2020-02-15T10:45:00Z", "[30.0, 30.0]", "metre"]
    assert facts["projection"] == source.GetProjection()
    np.testing.assert_allclose(
        json.loads(facts["corners"]), lonlat(source, [(0, 0), (1300, 0), (1300, 300), (0, 300)])
    )
    for number, found in enumerate(json.loads(facts["statistics"]), 1):
        expected = source.GetRasterBand(number).ComputeStatistics(False)
        assert [found[key] for key in ("min", "max", "mean", "stddev")] == pytest.approx(expected, rel=1e-9)
    assert federation.json("describe", path)["files"][0]["width"] == 1300
    assert "UTM zone 33N" in federation.ctl("describe", path).stdout
    assert rig.errno_of(os.setxattr, path, "user.atlas.width", b"5") == errno.EPERM
    rig.run("rsync", "-aX", path, scenes / "copy.tif")
    path.write_bytes(b"no longer")
    assert rig.errno_of(os.getxattr, path, "user.atlas.width") == errno.ENODATA


def test_copying_a_scene_again_with_its_attributes_succeeds(federation, scenes, tmp_path):
    write_scene(tmp_path / "a.tif", PIXELS[:1, :50, :50])
    os.setxattr(tmp_path / "a.tif", "user.origin", b"field")
    for _ in range(2):
        rig.run("rsync", "-aX", tmp_path / "a.tif", scenes)
        federation.ctl("sync", scenes)
        assert os.getxattr(scenes / "a.tif", "user.atlas.width") == b"50"
    assert os.listxattr(scenes / "a.tif") == ["user.origin"]


def test_find_lists_scenes_and_records_by_place_and_time(federation, scenes):
    small = PIXELS[:1, :50, :50]
    write_scene(scenes / "oslo_20200215.tif", small)
    write_scene(scenes / "oslo.tif", small, metadata={"TIFFTAG_DATETIME": "2021:06:01 12:00:00"})
    write_scene(scenes / "lima_2020-02-20.tif", small, place=(4326, (-77, 0.01, 0, -12, 0, -0.01)))
    write_scene(scenes / "nowhere.tif", small, place=None)
    (scenes / "rows").mkdir()
    federation.ctl("policy", "set", scenes / "rows", "layout=records")
    (scenes / "rows/a.csv").write_text("lat,lon,time\n59.98,15.01,2020-02-03\n")
    (scenes / "notes.txt").write_text("Not data.\n")
    questions = {
        "--bbox 15,59,16,60": ["oslo.tif", "oslo_20200215.tif", "a.csv"],
        "--time 2020-02": ["lima_2020-02-20.tif", "oslo_20200215.tif", "a.csv"],
        "--bbox -80,-13,-70,0 --time 2020-02-16..": ["lima_2020-02-20.tif"],
        "--bbox 15,59,16,60 --time 2021": ["oslo.tif"],
        "--bbox 59,15,60,16": [],
    }
    for _ in ("before", "after"):
        for question, names in questions.items():
            assert [
                os.path.basename(line)
                for line in federation.ctl("find", scenes, *question.split()).stdout.split()
            ] == names
        federation.ctl("sync", scenes)
    assert federation.ctl("find", scenes, "--bbox", "1,2,3", check=False).returncode == 2
