"""atlas-sim, against the paper's choices and the model worked by hand."""

import csv
from xml.etree import ElementTree

import pytest

import rig

SCENARIOS = sorted((rig.CHECKOUT / "sim/scenarios").glob("*.conf"))
HEAD = "[atlasfs]\nkind=scenario\nformat=1\n[scenario]\nstrategies=jrap\n"
SITE = "[site a]\nstorage=10\nlink=20\ncompute=40\n"
JOB = "[job j]\nsize=100\n"


def simulate(path, directory, check=True):
    result = rig.run(rig.BIN / "atlas-sim", "-o", directory, path, check=check)
    if not check:
        return result
    with open(directory / f"{path.stem}.csv", newline="") as file:
        return {(row["job"], row["strategy"]): row for row in csv.DictReader(file)}


def test_the_choices_of_table_4(tmp_path):
    rows = simulate(rig.CHECKOUT / "sim/scenarios/table4.conf", tmp_path)
    choices = {
        "jrap": "ES1",
        "storage+link": "ES1",
        "compute+link": "ES1",
        "storage": "ES3",
        "compute": "ES2",
        "link": "ES1",
    }
    for name, rate in {"WC": 160, "AG": 135, "GR": 105, "GAG": 70}.items():
        assert {strategy: rows[name, strategy]["sites"] for strategy in choices} == choices
        assert float(rows[name, "jrap"]["seconds"]) == pytest.approx(2000 / 116 + 2000 / rate)


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in SCENARIOS
        if "dispersion" not in path.stem and (path.stem != "large" or not rig.SANITIZED)
    ],
    ids=lambda path: path.stem,
)
def test_jrap_finishes_first_and_the_chart_shows_every_figure(path, tmp_path):
    rows = simulate(path, tmp_path)
    (first, _), *_ = rows
    for (name, _), row in rows.items():
        assert float(rows[name, "jrap"]["seconds"]) <= float(row["seconds"] or "inf") * (
            1.000001 if name == first else 1.1
        )
    texts = [text.text for text in ElementTree.parse(tmp_path / f"{path.stem}.svg").iterfind(".//{*}text")]
    assert all(f"{float(row['seconds']):.1f}" in texts for row in rows.values() if row["seconds"])
    assert path.stem == "large" or simulate(path, tmp_path) == rows


def test_dispersion_and_gossip_meet_their_targets(tmp_path):
    text = (
        (rig.CHECKOUT / "sim/scenarios/dispersion48.conf")
        .read_text()
        .replace("blocks=3M", "blocks=60k\nbusy=2")
    )
    (path := tmp_path / "small.conf").write_text(text)
    rig.run(rig.BIN / "atlas-sim", "-o", tmp_path, path)
    with open(tmp_path / "small.csv", newline="") as file:
        figures = {row["measure"]: float(row["value"]) for row in csv.DictReader(file)}
    for words, most in (
        ("deviation", 0.3),
        ("inside one cell", 17),
        ("site that stores", 15),
        ("current: after", 5),
    ):
        (value,) = (value for measure, value in figures.items() if words in measure)
        assert 0 < value < most, words
    path.write_text(text + "sites=many\n")
    assert "sites: it must be a whole number" in simulate(path, tmp_path, check=False).stderr


def test_writers_are_placed_by_their_own_links(tmp_path):
    sites = "[site hq]\nstorage=100\nlink=100\n[site hut]\ncount=2\nstorage=20\nlink=2\n"
    head = HEAD.replace("jrap", "jrap,manager-link") + "queues=yes\n"
    (path := tmp_path / "huts.conf").write_text(head + sites + JOB + "kind=placement\nfrom=hut\ncount=4\n")
    rows = simulate(path, tmp_path)
    # Each of two writers has two files, of which the second waits for the first.
    assert (rows["j", "jrap"]["sites"], float(rows["j", "jrap"]["seconds"])) == ("hut1", 7.5)
    assert rows["j", "manager-link"]["sites"] == "hq"
    assert float(rows["j", "manager-link"]["seconds"]) == pytest.approx(75, abs=1)
    for keys, words in (("from=nowhere", "is not a site"), ("from=hq\nbeta=2", "stores on one site")):
        path.write_text(head + sites + JOB + keys)
        assert words in simulate(path, tmp_path, check=False).stderr


def test_jobs_queue_and_use_up_room(tmp_path):
    text = (
        HEAD
        + "queues=yes\ntitle=<a & b>\n"
        + SITE
        + "free=250\n"
        + JOB
        + "[job k]\nsize=100\nat=4s\n[job l]\nsize=100\nat=4s\n"
    )
    (path := tmp_path / "s.conf").write_text(text.replace("\n", " \r\n"), "utf-16")
    assert [row["seconds"] for row in simulate(path, tmp_path).values()] == ["12.5", "18.5", ""]
    assert ElementTree.parse(tmp_path / "s.svg").find("{*}title").text == "<a & b>"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "not an atlasfs scenario"),
        (HEAD.replace("=1", "=2"), "newer"),
        (HEAD + SITE, "needs a site, a job"),
        (HEAD + SITE + "links=1\n" + JOB, "[site a]: links: the keys are"),
        (HEAD + SITE + "free=lots\n" + JOB, "[site a]: free"),
        (HEAD + SITE + "link=1\n" + JOB, "link is given twice"),
        (HEAD + SITE + JOB + "beta=2\n", "beta is 2"),
        (HEAD + SITE + JOB + "app=wc\n", "compute.wc"),
        (HEAD + SITE + "[job j]\nkind=analysis\ndata=b:1\n", "'b' is not"),
        (HEAD.replace("jrap", "best") + SITE + JOB, "'best' is none of jrap"),
        (HEAD + "draws=100000\n" + SITE + "count=100000\n" + JOB, "too large"),
    ],
)
def test_a_faulty_scenario_is_refused_by_name(tmp_path, text, complaint):
    (tmp_path / "s.conf").write_text(text)
    result = simulate(tmp_path / "s.conf", tmp_path, check=False)
    assert (result.returncode, complaint in result.stderr) == (1, True), result.stderr
