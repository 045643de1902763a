"""Making scenes with GDAL, and comparing views with what gdal_translate cuts from them."""

import errno
import tempfile
from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array, osr

import rig

gdal.UseExceptions()

ORDERS = ["blocks", "lines", "columns", "diagonal"]
UTM = (32633, (500_000.0, 30.0, 0.0, 6_650_000.0, 0.0, -30.0))


def reference(code):
    system = osr.SpatialReference()
    system.ImportFromEPSG(code)
    system.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return system


def noise(shape, kind="uint16", seed=1):
    """Every bit is random, but that no float is NaN."""
    size = np.dtype(kind).itemsize * np.prod(shape)
    return np.nan_to_num(np.frombuffer(np.random.default_rng(seed).bytes(size), kind).reshape(shape))


def write_scene(path, pixels, place=UTM, nodata=None, driver="GTiff", options=(), metadata=None):
    source = gdal_array.OpenArray(pixels.copy())
    source = gdal.GetDriverByName("MEM").CreateCopy("", source)
    if place:
        source.SetSpatialRef(reference(place[0]))
        source.SetGeoTransform(place[1])
    source.SetMetadata(metadata or {})
    for number in range(1, 0 if nodata is None else source.RasterCount + 1):
        source.GetRasterBand(number).SetNoDataValue(nodata)
    gdal.GetDriverByName(driver).CreateCopy(str(path), source, options=list(options))
    return path


def new_directory(fed, *policy):
    directory = Path(tempfile.mkdtemp(dir=fed.mounts[0].path))
    directory.chmod(0o755)
    fed.ctl("policy", "set", directory, "layout=raster", *policy)
    return directory


def view(path, terms):
    return Path(f"{path}+{terms}")


def pixels_of(source):
    dataset = gdal.Open(str(source)) if isinstance(source, Path) else source
    return dataset.ReadAsArray().reshape(dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)


def facts_of(dataset):
    bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
    return {
        "projection": dataset.GetProjection(),
        "tie": dataset.GetMetadataItem("AREA_OR_POINT"),
        "bands": [
            (
                band.DataType,
                str(band.GetNoDataValue()),
                band.GetScale() or 1,
                band.GetOffset() or 0,
                band.GetDescription(),
            )
            for band in bands
        ],
    }


def check_translation(source, terms, original=None, **options):
    """Both spellings of the view equal what gdal_translate makes of `original` with these options."""
    with tempfile.TemporaryDirectory() as scratch:
        gdal.Translate(f"{scratch}/cut.tif", str(original or source), **options)
        expected, found = gdal.Open(f"{scratch}/cut.tif"), gdal.Open(str(view(source, f"{terms}.tif")))
        pixels = pixels_of(expected)
        assert pixels_of(found).shape == pixels.shape, terms
        assert pixels_of(found).tobytes() == pixels.tobytes(), terms
        np.testing.assert_allclose(
            found.GetGeoTransform(), expected.GetGeoTransform(), rtol=1e-13, err_msg=terms
        )
        assert facts_of(found) == facts_of(expected), terms
    array = np.load(view(source, f"{terms}.npy"))
    assert (array.shape, array.dtype, array.tobytes()) == (pixels.shape, pixels.dtype, pixels.tobytes()), (
        terms
    )


def refusal(fed, path, code=errno.EINVAL):
    """Why the view fails."""
    assert errno.errorcode[code] == errno.errorcode.get(rig.errno_of(Path.read_bytes, path), "none"), path
    done = fed.ctl("query", path, check=False, text=False)
    assert (done.returncode, done.stdout) == (1, b"")
    return done.stderr.decode()


def bricks_of(fed, path):
    return [each for each in fed.json("where", path)["objects"] if each["kind"] == "bricks"]
