"""Points, lines and polygons in files and in views, against Shapely and spherical trigonometry."""

import csv
import errno
import io
import json
import math
import random

import pytest
from shapely import wkt
from shapely.geometry import LineString, MultiPoint, Point, Polygon, box, mapping, shape

import rig
import tables

SPELLINGS = {
    "wkt": lambda each: each.wkt,
    "wkb": lambda each: each.wkb_hex,
    "geojson": lambda each: json.dumps(mapping(each)),
}
RING = Polygon([(-20, -20), (25, -15), (20, 20), (-15, 25)], [[(-10, -10), (10, -10), (0, 12)]])
ISLAND = box(40, 30, 45, 45)


def random_shape(rng):
    """On whole degrees, so that many only touch, and around 0, 0, where four top cells meet."""
    x, y, reach = rng.randint(-45, 45), rng.randint(-45, 45), rng.choice([2, 8, 30])
    points = [(x + rng.randint(-reach, reach), y + rng.randint(-reach, reach)) for _ in range(4)]
    ring = box(x - reach, y - reach, x + reach, y + reach).difference(
        box(x - reach + 1, y - reach + 1, x + reach - 1, y + reach - 1)
    )
    return rng.choice(
        [Point(x, y), MultiPoint(points), LineString(points), MultiPoint(points).convex_hull, ring]
    )


def feature_collection(shapes):
    features = [
        {"type": "Feature", "properties": {"n": number}, "geometry": mapping(each)}
        for number, each in enumerate(shapes)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1)


def write_shapes(path, shapes, spelling):
    if spelling == "features":
        path.write_text(feature_collection(shapes))
        return
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([("n", "geom"), *enumerate(map(SPELLINGS[spelling], shapes))])


def numbers(path):
    return [int(row["n"]) for row in csv.DictReader(io.StringIO(path.read_text()))]


def touching(shapes, area):
    return [number for number, each in enumerate(shapes) if each.intersects(area)]


@pytest.mark.parametrize("spelling", [*SPELLINGS, "features"])
def test_shapes_match_by_true_intersection(federation, data, spelling):
    rng = random.Random(spelling)
    shapes = [random_shape(rng) for _ in range(400)]
    (data / ".shapes").mkdir()
    (data / ".shapes/park.geojson").write_text(feature_collection([RING, ISLAND]))
    write_shapes(data / "shapes", shapes, spelling)
    for _ in ("scanned", "organised"):
        for _ in range(12):
            x, y, size = rng.randint(-50, 50), rng.randint(-50, 50), rng.choice([1, 3, 20])
            assert numbers(data / f"+bbox={x},{y},{x + size},{y + size}.csv") == touching(
                shapes, box(x, y, x + size, y + size)
            )
        assert numbers(data / f"+within=park+n>={-rng.random()}.csv") == touching(shapes, RING.union(ISLAND))
        federation.ctl("sync", data)
    written = json.loads((data / "+.geojson").read_text())["features"]
    assert [each["properties"] for each in written] == [{"n": number} for number in range(len(shapes))]
    assert all(
        shape(found["geometry"]).equals_exact(each, 0) or shape(found["geometry"]).equals(each)
        for found, each in zip(written, shapes, strict=True)
    )


def test_near_measures_to_the_nearest_part_of_a_shape(data):
    shapes = [
        LineString([(-40, 1), (40, 1)]),
        box(-5, -5, 5, 5),
        LineString([(2, -60), (2, 60)]),
        Point(179.5, 0),
    ]
    write_shapes(data / "shapes.csv", shapes, "wkt")
    degree_km = 6371.0088 * math.pi / 180
    for degrees, expected in ((0.999, [1]), (1.001, [0, 1]), (2.001, [0, 1, 2])):
        assert numbers(data / f"+near=0,0,{degrees * degree_km}.csv") == expected
    assert numbers(data / f"+near=-179.5,0,{1.001 * degree_km}.csv") == [3]


def test_within_follows_its_file_of_polygons(federation, data):
    rows = tables.readings(4000)
    (data / "sub").mkdir()
    (data / ".shapes").mkdir()
    (data / "sub/one.csv").write_bytes(tables.csv(rows))
    federation.ctl("sync", data)
    view = data / "sub/+within=park.csv"
    assert ".shapes" in federation.ctl("query", view, check=False).stderr
    for area in (RING, ISLAND):
        (data / ".shapes/park.wkt").write_text(area.wkt + "\r\n")
        inside = [row.line for row in rows if area.intersects(Point(row.lon, row.lat))]
        assert tables.rows_of(view.read_bytes()) == sorted(inside) != []
    assert federation.json("query", "--explain", view)["chunks"] <= 4
    (data / ".shapes/park.wkt").write_text("POINT (1 2)")
    assert rig.errno_of(view.read_bytes) == errno.EINVAL
    assert "polygon" in federation.ctl("query", view, check=False).stderr


def test_a_geojson_view_has_typed_properties_and_any_text(federation, data):
    (data / "one.csv").write_text('lat;lon;depth;code;note\n1,5;200;3,25;007;"a ""b""\n\\ \x01 å"\n;;;;x\n')
    for name in ("+.geojson", "+partial.geojson"):
        first, second = json.loads((data / name).read_bytes())["features"]
        assert first["geometry"] == {"type": "Point", "coordinates": [-160, 1.5]}
        assert [first["properties"][key] for key in ("depth", "code", "note")] == [
            3.25,
            "007",
            'a "b"\n\\ \x01 å',
        ]
        assert (second["geometry"], second["properties"]["depth"]) == (None, None)
        federation.ctl("sync", data)
    assert json.loads((data / "+depth>9.geojson").read_bytes()) == {
        "type": "FeatureCollection",
        "features": [],
    }


def test_features_one_to_a_line_are_a_table_too(data):
    features = [
        {"type": "Feature", "properties": {"time": "2020-01-02T03:04:05Z"}, "geometry": mapping(RING)},
        {"type": "Feature", "properties": {"time": "2021-01-02T03:04:05Z", "tags": [1]}, "geometry": None},
    ]
    (data / "lines.geojsonl").write_text("\n".join(map(json.dumps, features)))
    (row,) = csv.DictReader(io.StringIO((data / "+time=2020.csv").read_text()))
    assert wkt.loads(row["geometry"]).equals(RING)
    assert row["tags"] == ""


def test_a_malformed_shape_is_named_by_its_line(federation, data):
    (data / "one.csv").write_text('n,wkt\n1,POINT (1 2)\n2,"POLYGON ((0 0, 1 0, 1 1))"\n')
    assert "line 3" in federation.ctl("query", data / "+bbox=0,0,5,5.csv", check=False).stderr
