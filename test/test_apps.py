"""The built-in apps against coreutils, grep and Python, however their input is sliced."""

import csv
import io
import random

import pytest

import rig
from jobs import counted, grouped, job, last_job, parsed, readings, set_speeds
from steps import MIB, fails

TABLE = readings(400)


@pytest.fixture(scope="module")
def fed():
    with rig.Federation("abcde") as federation:
        set_speeds(federation.up())
        yield federation


@pytest.fixture
def put(fed, tmp_path, request):
    """Stores bytes in parts that are cut at random places, with no regard for lines."""
    rng = random.Random(request.node.name)

    def store(data, name="f"):
        path = f"/{tmp_path.name}/{name}"
        for site in fed.sites:
            fed.ctl("site", "set", site, f"link={rng.randrange(100, 999)}k")
        fed.ctl("put", "-", path, "--beta", rng.randrange(3, 6), input=data, text=False)
        return path

    return store


@pytest.mark.parametrize("seed", range(4))
def test_no_line_or_word_is_split_or_counted_twice(fed, put, tmp_path, seed):
    rng = random.Random(seed)
    pieces = [
        b"\n",
        b"\r\n",
        b" ",
        b"\t",
        b"ab",
        b"Ab",
        b"b",
        b"\0",
        "é".encode(),
        b"a" * rng.choice([1, 9000]),
    ]
    data = b"".join(rng.choices(pieces, k=rng.choice([30, 300])))
    (local := tmp_path / "f").write_bytes(data)
    path = put(data)
    assert len(fed.json("where", path)["objects"]) >= 3
    assert job(fed, "wc", path) == counted(data)
    for args in (
        ["ab"],
        [""],
        ["-v", "b"],
        ["-ci", "ab"],
        ["-E", "^(a|b)+ "],
        ["é.*b$"],
        ["-iF", "-e", "É"],
        ["--", "-x"],
    ):
        expected = rig.run(
            "grep", "-a", *args, local, text=False, check=False, env={"LC_ALL": "C.UTF-8"}
        ).stdout
        assert job(fed, "grep", path, *args) == expected, args


def test_a_file_with_no_line_ends_and_an_empty_one(fed, put):
    for data in (b"one long line " * (MIB // 2), b""):
        assert job(fed, "wc", put(data)) == counted(data)
    assert job(fed, "aggregate", put(b""), "x") == b"column,count,sum,min,max,mean\nx,0,,,,\n"


@pytest.mark.parametrize("breaks", [0, 0.3, 1])
@pytest.mark.parametrize("rows", [3, 40_000])
def test_rows_with_line_breaks_in_quotes_count_once(fed, put, rows, breaks):
    path = put(data := readings(rows, rows, breaks))
    assert parsed(job(fed, "groupby", path, "CITY", "temperature")) == grouped(data)
    both = grouped(data, key=None) | grouped(data, key=None, column="wind")
    assert parsed(job(fed, "aggregate", path, "temperature", "wind")) == both


def rewritten(delimiter=",", decimal=".", **dialect):
    out = io.StringIO()
    rows = csv.reader(io.StringIO(TABLE.decode()))
    csv.writer(out, delimiter=delimiter, **dialect).writerows(
        [*row[:2], row[2].replace(".", decimal), row[3]] for row in rows
    )
    return out.getvalue()


SAVED = {
    "excel": ("\ufeff" + rewritten(quoting=csv.QUOTE_ALL)).encode(),
    "german": rewritten(";", ",").encode(),
    "unicode text": rewritten("\t").encode("utf-16"),
    "old mac": rewritten(lineterminator="\r").encode(),
    "titled": b"temperature\n# by city\n\n" + TABLE.rstrip() + b"\n\n,,,\n",
    "joined": TABLE[: TABLE.index(b"\n") + 1] + TABLE,
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_people_save_it_gives_the_same_answer(fed, put, name):
    assert parsed(job(fed, "groupby", put(SAVED[name]), "city", "temperature")) == grouped(TABLE)


def test_columns_by_number_with_a_header_or_none(fed, put):
    for data in (TABLE, TABLE.partition(b"\n")[2]):
        assert parsed(job(fed, "groupby", put(data), 1, 4)) == grouped(TABLE, column="wind")


def test_a_directory_is_read_in_order_and_by_each_files_own_header(fed, put, tmp_path):
    for number in range(3):
        (tmp_path / f"f{number}").write_bytes(readings(50, number))
    (tmp_path / "f3").write_bytes(b"temperature,city\n5,Nuuk")
    (tmp_path / "link").symlink_to("f0")
    files = {path.name: path.read_bytes() for path in sorted(tmp_path.glob("f*"))}
    fed.ctl("put", tmp_path, "/tree", "--beta", 3)
    assert parsed(job(fed, "groupby", "/tree", "city", "temperature")) == grouped(*files.values())
    lines = [
        f"/tree/{name}:".encode() + line
        for name, data in files.items()
        for line in data.splitlines()
        if b"Nuuk" in line
    ]
    assert job(fed, "grep", "/tree", "Nuuk").splitlines() == lines


def test_the_sum_does_not_depend_on_the_slices(fed, put):
    data = b"x\n" + b"1e16\n1\n-1e16\n0.5\n" * 1000
    assert parsed(job(fed, "aggregate", put(data), "x"))["x"][:2] == [4000, 1500]


@pytest.mark.parametrize(
    ("data", "column", "complaint"),
    [
        (TABLE, "humidity", "no header with just one column 'humidity' (line 1 is \"city,note"),
        (TABLE + b"Oslo,,12 C,1\n", "temperature", '"12 C" is not a number'),
        (TABLE + b'Oslo,,"1,5",1\n', "temperature", '"1,5" is not a number'),
        (TABLE + b"Oslo,a,b,1,2\n", "wind", "has 5 fields but the header has 4"),
        (
            TABLE[:200] + b'\nOslo,"open,1,2\n' + b"Nuuk,,1,2\n" * 900,
            "wind",
            "opens a quote that is not closed",
        ),
        (TABLE + "Москва".encode("cp1251") + b"\n", "wind", "is not valid UTF-8"),
    ],
    ids=["column", "unit", "comma", "fields", "quote", "cyrillic"],
)
def test_what_cannot_be_read_without_guessing_fails_the_job(fed, put, data, column, complaint):
    said = fails(fed, "job", "run", "--app", "aggregate", path := put(data), "--", column)
    assert complaint in said
    assert path in said
    assert last_job(fed)["failed_task"]["exit_status"] == 1


@pytest.mark.parametrize(
    "args",
    [["wc", "-l"], ["grep"], ["grep", "-E", "("], ["grep", "-P", "x"], ["groupby", "x"], ["aggregate"]],
)
def test_wrong_arguments_are_misuse(fed, args):
    result = fed.ctl("job", "run", "--app", args[0], "/", "--", *args[1:], check=False)
    assert result.returncode == 2
    assert "takes" in result.stderr or "malformed" in result.stderr
