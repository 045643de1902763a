"""NetCDF and HDF5 files as rows, against netCDF4, cftime and h5py."""

import csv
import errno
import io
import random
import shutil

import cftime
import h5py
import netCDF4
import numpy as np
import pytest

import rig

SMALL = "lat,lon\n1,2\n"


def columns_of(path):
    header, *rows = csv.reader(io.StringIO(path.read_text()))
    return {name: [row[place] for row in rows] for place, name in enumerate(header)}


def floats(texts):
    return np.array([text or "nan" for text in texts], dtype=float)


def spread(variable, cells):
    """The variable's value at each of the cells of another, in order."""
    values = np.ma.filled(variable[:].astype(float), np.nan)
    sizes = [
        size if name in variable.dimensions else 1
        for name, size in zip(cells.dimensions, cells.shape, strict=True)
    ]
    return np.broadcast_to(values.reshape(sizes), cells.shape).ravel()


def times_of(variable, cells):
    counts, places = np.unique(spread(variable, cells), return_inverse=True)
    dates = cftime.num2date(counts, variable.units, getattr(variable, "calendar", "standard"))
    return np.array([date.isoformat() + "Z" for date in dates])[places]


def check_against_netcdf4(source, view, names, keep=None):
    """`names` are those of the time, the latitude, the longitude and then the data."""
    found = columns_of(view)
    with netCDF4.Dataset(source) as dataset:
        time, *others = (dataset[name] for name in names)
        values = [spread(each, others[2]) for each in others]
        kept = keep(values[0], (values[1] + 180) % 360 - 180) if keep else slice(None)
        assert found[names[0]] == list(times_of(time, others[2])[kept]) != []
        for name, expected in zip(names[1:], values, strict=True):
            np.testing.assert_allclose(
                floats(found[name]), expected[kept], rtol=1e-6, atol=1e-6, err_msg=name
            )


def write_grid(path, form="NETCDF4", calendar="standard", units="hours since 1999-12-30 06:00"):
    rng = np.random.default_rng(1)
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        for name, size in (("t", None), ("y", 7), ("x", 9)):
            dataset.createDimension(name, size)
        time = dataset.createVariable("t", "f8", ("t",))
        time.setncatts({"units": units, "calendar": calendar})
        time[:] = [0, 30, 1464, 9000]
        for name, unit, values in (("phi", "degrees_north", (-80, 80)), ("lam", "degrees_east", (0, 360))):
            variable = dataset.createVariable(name, "f8", ("y", "x"))
            variable.units = unit
            variable[:] = rng.uniform(*values, (7, 9)).round(3)
        packed = dataset.createVariable("heat", "i2", ("t", "y", "x"), fill_value=-999)
        packed.setncatts({"scale_factor": 0.01, "add_offset": 273.15})
        packed[:] = np.ma.masked_less(rng.uniform(250, 320, (4, 7, 9)), 260)
        dataset.createVariable("height", "f4", ("y", "x"))[:3] = rng.uniform(0, 900, (3, 9))


@pytest.mark.parametrize(
    ("form", "calendar", "units"),
    [
        ("NETCDF3_CLASSIC", "standard", "days since 1500-02-20"),
        ("NETCDF3_64BIT_OFFSET", "noleap", "hours since 1999-12-30 06:00"),
        ("NETCDF3_64BIT_DATA", "julian", "days since 1900-1-1"),
        ("NETCDF4", "360_day", "hours since 1999-12-30 06:00"),
        ("NETCDF4", "all_leap", "days since 2001-02-01"),
        ("NETCDF4_CLASSIC", "proleptic_gregorian", "minutes since 1970-01-01T00:00:00+02:00"),
    ],
)
def test_cells_become_rows(federation, data, tmp_path, form, calendar, units):
    write_grid(source := tmp_path / "grid", form, calendar, units)
    shutil.copy(source, data)
    names = ["t", "phi", "lam", "heat", "height"]
    check_against_netcdf4(source, data / "+.csv", names)
    federation.ctl("sync", data)
    check_against_netcdf4(
        source, data / "+bbox=-180,0,0,90.csv", names, lambda lat, lon: (lat >= 0) & (lon <= 0)
    )


def test_a_day_that_only_a_model_has_lies_in_its_month(data, tmp_path):
    write_grid(tmp_path / "grid", calendar="360_day", units="hours since 2001-02-29")
    shutil.copy(tmp_path / "grid", data)
    assert set(columns_of(data / "+time=2001-02.csv")["t"]) == {
        "2001-02-29T00:00:00Z",
        "2001-02-30T06:00:00Z",
    }


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("bcsd_obs_1999.nc", ["time", "latitude", "longitude", "pr", "tas"]),
        ("oisst_packed_0_360.nc", ["time", "lat", "lon", "sst", "anom", "err", "ice"]),
        ("ostia_monthly.nc", ["time", "latitude", "longitude", "surface_temperature"]),
    ],
)
def test_public_grids_read_as_netcdf4_reads_them(shared_data, federation, data, name, names):
    source = shared_data / "grids" / name
    shutil.copyfile(source, data / name)
    federation.ctl("sync", data)
    view = data / "+bbox=-100.01,-2.01,-79.99,35.01.csv"
    check_against_netcdf4(
        source, view, names, lambda lat, lon: (abs(lat - 16.5) < 18.51) & (abs(lon + 90) < 10.01)
    )


def test_a_public_swath_reads_as_h5py_reads_it(shared_data, federation, data):
    source = shared_data / "grids/gpm_ku_swath.h5"
    shutil.copyfile(source, data / source.name)
    federation.ctl("sync", data)
    found = columns_of(data / "+.csv")
    with h5py.File(source) as file:
        for path in ("Latitude", "Longitude", "CSF/heightBB", "PRE/flagPrecip"):
            expected = np.ma.masked_equal(file["NS"][path][:], file["NS"][path].attrs["_FillValue"]).astype(
                float
            )
            np.testing.assert_allclose(
                floats(found[path.split("/")[-1]]), expected.filled(np.nan).ravel(), rtol=1e-6
            )
        parts = (
            file["NS/ScanTime"][name][-1]
            for name in ("Year", "Month", "DayOfMonth", "Hour", "Minute", "Second")
        )
        assert found["time"][-1].startswith("{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*parts))
    assert "zFactorCorrected" in federation.json("describe", data)["files"][0]["remark"]


def test_the_policy_chooses_variables(federation, data, tmp_path):
    write_grid(tmp_path / "grid")
    shutil.copy(tmp_path / "grid", data)
    federation.ctl("policy", "set", data, "variables=height")
    found = columns_of(data / "+.csv")
    assert (list(found), len(found["height"])) == (["phi", "lam", "height"], 63)


def write_enormous(path):
    with netCDF4.Dataset(path, "w") as dataset:
        for name in ("lat", "lon"):
            dataset.createDimension(name, 2_000_000)
            dataset.createVariable(name, "f4", (name,), chunksizes=[1000])
        dataset.createVariable("heat", "f4", ("lat", "lon"), chunksizes=[100, 100])


def write_cut(path, form):
    write_grid(path, form)
    path.write_bytes(path.read_bytes()[:-300])


def write_borrowing(path):
    """Its values are to be taken from another file of the site's machine."""
    (other := path.with_name("other")).write_bytes(np.arange(4.0).tobytes())
    with h5py.File(path, "w") as file:
        file["lat"] = file["lon"] = np.arange(4.0)
        file.create_dataset("heat", (4,), "f8", external=[(other, 0, 32)])


FAULTS = {
    "enormous": (write_enormous, "cells"),
    "cut classic": (lambda path: write_cut(path, "NETCDF3_CLASSIC"), "damaged"),
    "cut hdf5": (lambda path: write_cut(path, "NETCDF4"), "damaged"),
    "borrowing": (write_borrowing, "cannot read"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_grid_fails_alone_and_stays_a_file(federation, data, tmp_path, fault):
    write, words = FAULTS[fault]
    write(source := tmp_path / "bad.nc")
    shutil.copy(source, data)
    (data / "good.csv").write_text(SMALL)
    complaint = federation.ctl("sync", data, check=False).stderr
    assert "bad.nc" in complaint
    assert words in complaint
    assert rig.errno_of((data / "+.csv").stat) == errno.EINVAL
    assert (data / "+partial.csv").read_text() == (data / "good.csv+.csv").read_text() == SMALL
    assert (data / "bad.nc").read_bytes() == source.read_bytes()


def test_grids_with_random_damage_are_read_or_refused(federation, data, tmp_path):
    rng = random.Random(1)
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        write_grid(tmp_path / "grid", form)
        for number in range(6):
            damaged = bytearray((tmp_path / "grid").read_bytes())
            for _ in range(4):
                damaged[rng.randrange(8, len(damaged) // 2)] = rng.randrange(256)
            (data / f"{form}-{number}.nc").write_bytes(damaged)
    federation.ctl("sync", data, check=False)
    assert {each["state"] for each in federation.json("describe", data)["files"]} == {
        "organised",
        "unreadable",
    }
