"""PySpark as it comes from PyPI, against a brute-force scan."""

import csv
import math
import os
import random
from collections import Counter

import pytest
from pyspark.sql import SparkSession, functions

import clients
import tables
from gateways import ALICE, Gateway, Place

pytestmark = pytest.mark.timeout(600)

SCHEMA = "id string, time timestamp, lon double, lat double, temp double, station string"
PARTS = [tables.readings(30_000, seed) for seed in range(3)]
ROWS = [row for part in PARTS for row in part]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    os.environ.update(clients.SPARK_ENVIRONMENT, HADOOP_USER_NAME=ALICE)
    own = {
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.sql.shuffle.partitions": "4",
        # So that splits end inside rows and inside blocks.
        "spark.sql.files.maxPartitionBytes": "300000",
    }
    with SparkSession.builder.config(map=clients.SPARK_SETTINGS | own).getOrCreate() as session:
        yield session


@pytest.fixture(scope="module")
def url(federation):
    """Site b has a gateway of its own."""
    beside = Gateway(federation, host="127.0.0.2")
    peer = "b={}:{}".format(*beside.hdfs)
    return Gateway(federation, "--writable", "--block-size", "256Ki", "--peer", peer).hdfs_url


@pytest.fixture(scope="module")
def table(federation):
    place = Place(federation, "layout=records")
    for site, rows in zip(federation.sites, PARTS, strict=True):
        place.put(f"{site}.csv", tables.csv(rows))
    federation.ctl("sync", place.disk)
    for site in federation.sites:
        federation.ctl("migrate", place / f"{site}.csv", "--to", site)
    return place


def read(spark, path):
    return spark.read.csv(path, SCHEMA, header=True)


def test_counts_and_histograms_over_views_equal_a_scan(spark, url, table):
    rng = random.Random(1)
    for view in [tables.View(), *(tables.random_view(rng, ROWS) for _ in range(8))]:
        lines = set(view.scan(ROWS))
        expected = Counter(
            None if row.temp is None else math.floor(row.temp / 5) for row in ROWS if row.line in lines
        )
        frame = read(spark, url + (table / view.name.replace(",", "_")))
        assert frame.count() == len(lines), view.name
        assert dict(frame.groupBy(functions.floor(frame.temp / 5)).count().collect()) == expected, view.name


def test_the_papers_spelling(spark, url, table):
    late = tables.START + 40 * 86400

    def count(rows):
        return sum(
            row.lat >= 0 and -180 <= row.lon < -90 and row.lat < 45 and row.time > late for row in rows
        )

    assert read(spark, url + (table / f"b.csv+g=8&timestamp>{late}")).count() == count(PARTS[1]) > 0
    assert read(spark, f"{url}{table.path}+g=8&t>{late}").count() == count(ROWS)


def test_tasks_prefer_the_host_of_their_rows(spark, url, table):
    rdd = spark.sparkContext.textFile(url + (table / "+.csv"))._jrdd.rdd()
    hosts = [rdd.context().getPreferredLocs(rdd, at).head().host() for at in range(rdd.getNumPartitions())]
    third = len(hosts) // 3
    assert (hosts[0], hosts[third + third // 2], hosts[-1]) == ("127.0.0.1", "127.0.0.2", "127.0.0.1")


def test_it_writes_csv_and_parquet(federation, spark, url, table):
    out, frame = Place(federation, "layout=records", "ignore=_SUCCESS"), read(spark, url + (table / "+.csv"))
    for _ in range(2):
        frame.repartition(3).write.csv(url + (out / "csv"), mode="overwrite", header=True)
    written = [
        row for file in out.disk.glob("csv/*.csv") for row in csv.DictReader(file.read_text().splitlines())
    ]
    assert sorted(row["id"] for row in written) == sorted(row.line.split(b",")[0].decode() for row in ROWS)
    assert read(spark, url + (out / "csv/+bbox=0_0_90_45.csv")).count() == len(
        tables.View(tables.bbox_term(0, 0, 90, 45)).scan(ROWS)
    )
    plain = url + (Place(federation) / "parquet")
    frame.write.partitionBy("station").parquet(plain)
    back = spark.read.parquet(plain)
    assert dict(back.groupBy("station").count().collect()) == Counter(row.station for row in ROWS)
    assert back.agg(functions.sum("lat")).first()[0] == pytest.approx(sum(row.lat for row in ROWS))


def test_real_files_give_the_published_counts(federation, spark, url, shared_data):
    place, name = Place(federation, "layout=records"), "usgs_earthquakes.csv"
    place.put(name, (shared_data / "records" / name).read_bytes())
    for view, (count, _) in tables.published_answers(shared_data, name).items():
        assert spark.read.csv(url + (place / view.replace(",", "_")), header=True).count() == count, view
