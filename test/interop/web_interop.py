"""DuckDB, pandas, fsspec, HdfsCLI and GDAL over HTTP and WebHDFS, against a brute-force scan."""

import json
import os
import random
from importlib import resources

import duckdb
import fsspec
import hdfs
import pandas
import pytest

import rig
import tables
from gateways import ALICE, Gateway, Place, make_certificate, write_tokens

ROWS = tables.readings(20_000)
VIEW = tables.View(tables.bbox_term(-100, -20, 60, 70), tables.temp_term(">", 5))
IDS = sorted(line.split(b",")[0].decode() for line in VIEW.scan(ROWS))
TOKEN = "t" * 32
MAP = """<GDAL_WMS>
<Service name="TMS"><ServerUrl>{url}</ServerUrl></Service>
<DataWindow>
  <UpperLeftX>-{edge}</UpperLeftX><UpperLeftY>{edge}</UpperLeftY>
  <LowerRightX>{edge}</LowerRightX><LowerRightY>-{edge}</LowerRightY>
  <TileLevel>6</TileLevel><TileCountX>1</TileCountX><TileCountY>1</TileCountY><YOrigin>top</YOrigin>
</DataWindow>
<BlockSizeX>256</BlockSizeX><BlockSizeY>256</BlockSizeY>
</GDAL_WMS>"""


@pytest.fixture(scope="module")
def gateway(federation):
    return Gateway(federation, "--writable")


@pytest.fixture(scope="module")
def table(federation):
    place = Place(federation, "layout=records")
    place.put("readings.csv", tables.csv(ROWS))
    return place


def gdal(*command):
    return rig.run(*command, env=os.environ | {"GDAL_PAM_ENABLED": "NO"}).stdout


def test_duckdb_reads_views_and_parquet(federation, gateway, table):
    (extension,) = resources.files("duckdb_extension_httpfs").glob("**/httpfs.duckdb_extension")
    place, db = Place(federation), duckdb.connect(config={"autoinstall_known_extensions": False})
    db.load_extension(str(extension))
    assert (
        sorted(each for (each,) in db.sql(f"SELECT id FROM '{gateway.url}{table / VIEW.name}'").fetchall())
        == IDS
    )
    source = gateway.url + (table / "readings.csv")
    db.sql(f"COPY (FROM '{source}') TO '{place.disk}/all.parquet' (ROW_GROUP_SIZE 4096)")
    found = db.sql(f"SELECT count(*) FROM '{gateway.url}{place / 'all.parquet'}' WHERE lat > 30").fetchone()
    assert found == (sum(row.lat > 30 for row in ROWS),)


def test_pandas_reads_views(gateway, table):
    assert sorted(pandas.read_csv(gateway.url + (table / VIEW.name)).id) == IDS
    packed = pandas.read_csv(gateway.url + (table / VIEW.name), storage_options={"Accept-Encoding": "gzip"})
    assert sorted(packed.id) == IDS
    assert sorted(pandas.read_csv(gateway.url.replace("http", "webhdfs") + (table / VIEW.name)).id) == IDS


def test_fsspec_seeks_over_http(gateway, table):
    whole = (table.disk / VIEW.name).read_bytes()
    with fsspec.open(gateway.url + (table / VIEW.name), block_size=4096) as file:
        assert file.size == len(whole)
        for offset in random.Random(1).sample(range(len(whole)), 20):
            file.seek(offset)
            assert file.read(100) == whole[offset : offset + 100]


def test_fsspec_reads_and_writes_over_webhdfs(federation, gateway, table):
    place, data = Place(federation), random.Random(2).randbytes(9 << 20)
    fs = fsspec.filesystem("webhdfs", host=gateway.http[0], port=gateway.http[1], user=ALICE)
    fs.makedirs(place / "a/b")
    with fs.open(place / "a/b/x y+z", "wb") as file:
        for at in range(0, len(data), 1 << 20):
            file.write(data[at : at + (1 << 20)])
    fs.mv(place / "a/b/x y+z", place / "a/moved+1")
    assert (place.disk / "a/moved+1").read_bytes() == fs.cat(place / "a/moved+1") == data
    assert fs.find(place.path) == [place / "a/moved+1"] and fs.du(place.path) == len(data)
    assert tables.rows_of(fs.cat(table / VIEW.name)) == VIEW.scan(ROWS)
    with pytest.raises(FileNotFoundError):
        fs.info(place / "missing")
    fs.rm(place / "a", recursive=True)
    assert not os.listdir(place.disk)


def test_hdfscli_reads_and_writes_with_a_token_over_tls(federation, table, tmp_path, monkeypatch):
    certificate, tls = make_certificate(tmp_path)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    tokens, place = write_tokens(tmp_path / "tokens", f"{ALICE} {TOKEN} write"), Place(federation)
    (tmp_path / "tree/d").mkdir(parents=True)
    (tmp_path / "tree/d/file").write_bytes(data := random.Random(3).randbytes(3 << 20))
    with Gateway(federation, "--writable", "--tokens", tokens, *tls) as gateway:
        client = hdfs.TokenClient(gateway.url, TOKEN)
        client.upload(place / "tree", str(tmp_path / "tree"))
        client.write(place / "tree/d/file", b"more", append=True)
        client.download(place / "tree", str(tmp_path / "back"))
        assert (
            (tmp_path / "back/d/file").read_bytes()
            == (place.disk / "tree/d/file").read_bytes()
            == data + b"more"
        )
        with client.read(table / VIEW.name) as reader:
            assert tables.rows_of(reader.read()) == VIEW.scan(ROWS)
        with pytest.raises(hdfs.HdfsError, match="already exists"):
            client.write(place / "tree/d/file", data)
        with pytest.raises(hdfs.HdfsError):
            hdfs.InsecureClient(gateway.url, ALICE).list("/")
        assert (
            client.delete(place / "tree", recursive=True)
            and client.status(place / "tree", strict=False) is None
        )


def test_gdal_reads_views(gateway, table):
    for name in (VIEW.name, VIEW.name.replace(".csv", ".geojson")):
        found = gdal(
            "ogr2ogr", "-f", "CSV", "-select", "id", "/vsistdout/", f"/vsicurl/{gateway.url}{table / name}"
        )
        assert sorted(line.strip('",') for line in found.splitlines()[1:]) == IDS


def test_gdal_reads_a_window_of_a_geotiff(federation, gateway, shared_data):
    original = shared_data / "rasters/L7_ETMs.tif"
    path = Place(federation).put("scene.tif", original.read_bytes())
    window = ("gdal_translate", "-q", "-of", "XYZ", "-b", "3", "-srcwin", "100", "200", "32", "32")
    assert gdal(*window, f"/vsicurl/{gateway.url}{path}", "/vsistdout/") == gdal(
        *window, original, "/vsistdout/"
    )


def test_gdal_draws_a_map_by_its_tilejson(federation, gateway, shared_data, tmp_path):
    place = Place(federation, "layout=tiles")
    federation.ctl("put", shared_data / "tiles/europe_z4-8.mbtiles", place / "europe")
    found = gateway.get(place / "europe/tiles.json").json
    assert (found["minzoom"], found["maxzoom"]) == (4, 8)
    tile = max((place.disk / "europe/6").glob("*/*"), key=lambda each: each.stat().st_size)
    (tmp_path / "map.xml").write_text(MAP.format(url=found["tiles"][0].replace("{", "${"), edge=20037508.34))
    corner = (256 * int(tile.parent.name), 256 * int(tile.stem))
    gdal("gdal_translate", "-q", "-srcwin", *corner, 256, 256, tmp_path / "map.xml", tmp_path / "drawn.tif")
    paletted = "colorTable" in json.loads(gdal("gdalinfo", "-json", tile))["bands"][0]
    gdal("gdal_translate", "-q", *(("-expand", "rgb") if paletted else ()), tile, tmp_path / "own.tif")
    drawn, own = (
        [
            band["checksum"]
            for band in json.loads(gdal("gdalinfo", "-json", "-checksum", tmp_path / name))["bands"][:3]
        ]
        for name in ("drawn.tif", "own.tif")
    )
    assert drawn == own
