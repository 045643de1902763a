"""Files of records: as people save them, as they grow, where their chunks go, and what `describe` says."""

import errno
import gzip
import json
import random
from collections import Counter

import pytest

import jobs
import rig
import tables
from tables import View, csv, lines, readings, rows_of

NORTH = View(tables.bbox_term(-180, 0, 180, 90))
ROWS = readings(3000, seed=3)
TEXT = csv(ROWS).decode()
SAVED = {
    "gzip": gzip.compress(csv(ROWS)),
    "gzip in members": gzip.compress(csv(ROWS)[:70_001]) + gzip.compress(csv(ROWS)[70_001:]),
    "gzip of utf-16": gzip.compress(TEXT.encode("utf-16")),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": TEXT.replace("\n", "\r").encode("utf-8-sig"),
    "title and blanks": ("Readings, 2020\n# by the hour\n\n" + TEXT.replace("\n", "\n\n,,,,,\n")).encode(),
}


def query(fed, path):
    return fed.ctl("query", path, text=False).stdout


def described(fed, path):
    return {each["path"].rsplit("/", 1)[1]: each for each in fed.json("describe", path)["files"]}


def chunk_ids(fed, path):
    return {each["path"] for each in tables.objects(fed, path, "chunk")}


@pytest.mark.parametrize("saved", SAVED)
def test_a_file_gives_the_same_rows_however_it_was_saved(federation, data, saved):
    with open(data / "readings", "wb", buffering=0) as file:
        file.write(SAVED[saved])
    assert rows_of(query(federation, data / NORTH.name)) == NORTH.scan(ROWS)
    federation.ctl("sync", data)
    assert query(federation, data / "+.csv") == csv(ROWS)
    for chunk in tables.objects(federation, data, "chunk")[::5]:
        chunk["disk"].unlink()
    assert rows_of(query(federation, data / NORTH.name)) == NORTH.scan(ROWS)
    assert (data / "readings").read_bytes() == SAVED[saved]


def test_another_code_page_is_asked_for_and_not_guessed(federation, data):
    text = "lat,lon,name\n55.75,37.62,Москва\n"
    (data / "towns.csv").write_bytes(text.encode("cp1251"))
    assert "policy key encoding" in federation.ctl("query", data / "+.csv", check=False).stderr
    assert "klingon" in federation.ctl("policy", "set", data, "encoding=klingon", check=False).stderr
    federation.ctl("policy", "set", data, "encoding=windows-1251")
    assert (data / "+name=Москва.csv").read_text() == text


def test_a_gzip_file_that_is_cut_short_is_named(federation, data):
    (data / "cut.csv.gz").write_bytes(SAVED["gzip"][:-2000])
    assert rig.errno_of((data / NORTH.name).stat) == errno.EINVAL
    assert "gzip" in described(federation, data)["cut.csv.gz"]["why"]


def test_results_do_not_depend_on_zone_or_locale(fed):
    fed.env |= {"TZ": "XYZ-5:45", "LC_ALL": "de_DE.UTF-8", "LANG": "tr_TR.UTF-8"}
    fed.down()
    fed.up()
    fed.ctl("policy", "set", "/", "layout=records")
    fed.ctl("put", "-", "/naive.csv", input=TEXT.replace("Z,", ","))
    fed.ctl("sync")
    day = View(tables.time_term(tables.START + 86400, tables.START + 2 * 86400))
    assert rows_of(query(fed, f"/{day.name}")) == [row.replace(b"Z,", b",") for row in day.scan(ROWS)] != []


@pytest.mark.parametrize("packed", [False, True])
def test_appending_organises_only_the_tail(federation, data, packed):
    pack = gzip.compress if packed else bytes
    more = readings(40, seed=4)
    (data / "log").write_bytes(pack(csv(ROWS)))
    federation.ctl("sync", data)
    before = chunk_ids(federation, data)
    with open(data / "log", "ab", buffering=0) as file:
        file.write(pack(lines(more)))
    assert rows_of((data / NORTH.name).read_bytes()) == NORTH.scan(ROWS + more)
    federation.ctl("sync", data)
    assert before < chunk_ids(federation, data)
    assert query(federation, data / "+.csv") == csv(ROWS + more)


def test_a_row_that_is_finished_later_counts_once_and_whole(federation, data):
    whole = csv(ROWS[:50])
    for start, end in ((0, len(whole) - 2), (len(whole) - 2, len(whole) - 1), (len(whole) - 1, len(whole))):
        with open(data / "log", "ab") as file:
            file.write(whole[start:end])
        assert query(federation, data / "+.csv") == whole[:end].rstrip(b"\n") + b"\n"
        federation.ctl("sync", data)
        assert query(federation, data / "+partial.csv") == whole[:end].rstrip(b"\n") + b"\n"


def test_many_small_appends_do_not_leave_many_small_chunks(federation, data):
    (data / "log").write_bytes(tables.HEADER)
    for number in range(20):
        with open(data / "log", "ab") as file:
            file.write(b"%d,2020-01-01T00:00:00Z,10,20,1,Oslo\n" % number)
        federation.ctl("sync", data)
    assert len(chunk_ids(federation, data)) <= 8
    assert query(federation, data / "+.csv") == (data / "log").read_bytes()


@pytest.mark.parametrize("seed", range(2))
def test_a_view_follows_random_edits(federation, data, seed):
    rng, rows = random.Random(seed), ROWS[:200]
    (data / "log").write_bytes(csv(rows))
    for step in range(12):
        kept = rng.choice([len(rows), rng.randrange(1, len(rows))])
        fresh = readings(rng.randrange(1, 200), seed=100 + step)
        with open(data / "log", "r+b") as file:
            file.seek(len(csv(rows[:kept])))
            file.write(lines(fresh))
            file.truncate()
        rows = rows[:kept] + fresh
        if rng.random() < 0.7:
            federation.ctl("sync", data)
        view = tables.random_view(rng, rows)
        assert rows_of((data / view.name).read_bytes()) == view.scan(rows), (step, view.name)


def test_many_small_files_give_what_one_does(federation, data):
    for number in range(120):
        (data / f"{number:03}.csv").write_bytes(csv(ROWS[number * 25 : number * 25 + 25]))
    assert query(federation, data / "+.csv") == csv(ROWS)
    federation.ctl("sync", data)
    assert query(federation, data / "+partial.csv") == csv(ROWS)
    view = tables.random_view(random.Random(1), ROWS)
    assert rows_of(query(federation, data / view.name)) == view.scan(ROWS)


def test_first_replicas_are_dealt_out_and_further_ones_gather(fed, mnt):
    fed.ctl("policy", "set", "/", "layout=records")
    for number in range(12):
        (mnt.path / f"{number}.csv").write_bytes(csv(ROWS[number::12]))
    fed.ctl("sync")
    first = tables.objects(fed, "/", "chunk")
    assert min(Counter(each["site"] for each in first).values()) > len(first) / 4
    assert len({each["site"] for each in first if each["geohash"] == "9"}) > 1
    fed.ctl("policy", "set", "/", "replicas=2")
    fed.ctl("sync")
    both = tables.objects(fed, "/", "chunk")
    assert len(both) == 2 * len(first)
    for cell, count in Counter(each["geohash"] for each in first).items():
        assert max(Counter(each["site"] for each in both if each["geohash"] == cell).values()) == count, cell


def test_describe_says_how_each_file_is_read(federation, data):
    (data / "a.csv").write_text(
        "Stations\nLat;Lon;Datum\n1,5N;2,5W;13.01.2020\n;;14.01.2020\n3;4;\n;;\n5;6;\n"
    )
    (data / "README").write_text("Readings from our stations.\n")
    (data / "doubt.csv").write_text("lat,lon,date\n1,2,01/02/2020\n")
    (data / ".hidden").write_text("x")
    with open(data / "a.csv", "ab"):
        early = described(federation, data)
    federation.ctl("sync", data, check=False)
    found = described(federation, data)
    assert {name: each["state"] for name, each in found.items()} == {
        "a.csv": "organised",
        "README": "not a table",
        "doubt.csv": "unreadable",
        ".hidden": "ignored",
    }
    assert "time_format" in found["doubt.csv"]["why"]
    expected = {
        "separator": ";",
        "lat": "Lat",
        "lon": "Lon",
        "time": ["Datum"],
        "first_line": 3,
        "rows": 4,
        "no_position": {"count": 1, "lines": [4]},
        "no_time": {"count": 2, "lines": [5, 7]},
        "bbox": pytest.approx([-2.5, 1.5, 6, 5], abs=1e-5),
        "period": ["2020-01-13T00:00:00Z", "2020-01-14T00:00:00Z"],
    }
    for each in (early, found, described(federation, data / "a.csv")):
        assert {key: each["a.csv"][key] for key in expected} == expected
    assert "2 rows, on lines 5, 7" in federation.ctl("describe", data / "a.csv").stdout


def test_describe_agrees_with_what_is_known_of_public_files(shared_data, federation, data):
    known = json.loads((shared_data / "records/expected.json").read_text())
    for name in known:
        (data / name).write_bytes((shared_data / "records" / name).read_bytes())
    for name, found in described(federation, data).items():
        counts = found["rows"], found["no_position"]["count"], found["no_time"]["count"]
        assert counts == tuple(
            known[name][key] for key in ("rows", "rows_without_position", "rows_without_time")
        )
        assert (found["lat"], found["lon"]) == (known[name]["lat"], known[name]["lon"])


def test_explain_counts_only_the_stripes_that_can_match(federation, data):
    rows = "".join(f"10,20,{tables.START + number},{number}\n" for number in range(60_000))
    (data / "one.csv").write_text("lat,lon,timestamp,n\n" + rows)
    federation.ctl("sync", data)
    everything, little = (
        federation.json("query", "--explain", data / name) for name in ("+.csv", "+n=5..9.csv")
    )
    assert everything["bytes"] == little["bytes"] >= everything["bytes_read"] > 5 * little["bytes_read"] > 0


def test_a_job_reads_a_view_and_leaves_nothing(fed, mnt):
    fed.ctl("policy", "set", "/", "layout=records")
    (mnt.path / "one.csv").write_bytes(csv(ROWS))
    expected = tables.HEADER + lines(row for row in ROWS if row.lat >= 0)
    counts = [expected.count(b"\n"), len(expected.split()), len(expected)]
    assert list(map(int, jobs.job(fed, "wc", f"/{NORTH.name}").split())) == counts
    number = fed.ctl(
        "job", "run", "--app", "grep", "--detach", f"/one.csv{NORTH.name}", "Suva"
    ).stdout.strip()
    assert fed.ctl("job", "result", number, text=False).stdout == lines(
        row for row in ROWS if row.lat >= 0 and row.station == "Suva"
    )
    assert "depth" in fed.ctl("job", "run", "--app", "wc", "/+depth>1.csv", check=False).stderr
    fed.ctl("sync")
    tables.await_no_strays(fed)
