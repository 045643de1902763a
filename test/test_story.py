"""The walk-through of the README: copy a table in, ask for places and times, migrate, restart."""

import os
import random
import shutil

import pytest

import rig
import tables

PUBLIC_FILES = [
    "ais_ny_harbor.csv",
    "epa_aqs_pm25.csv",
    "erddap_drifter.csv",
    "gbif_dk_invasives.txt",
    "meteofrance_daily_77.csv",
    "nasa_firms_modis.csv",
    "noaa_ghcn_daily.csv",
    "noaa_ibtracs_active.csv",
    "usgs_earthquakes.csv",
]


def answers_in(directory, names):
    return {name: tables.digest((directory / name).read_bytes()) for name in names}


def tell_story(fed, source, answers):
    mount = fed.mount()
    quakes = mount.path / "quakes"

    def check():
        assert answers_in(quakes, answers) == answers
        assert (quakes / source.name).read_bytes() == source.read_bytes()

    quakes.mkdir()
    fed.ctl("policy", "set", "/quakes", "layout=records", "sites=a,b")
    rig.run("cp", source, quakes)
    fed.ctl("sync")
    check()

    fed.ctl("migrate", "/quakes", "--geohash", "9", "--to", "c")
    placed = tables.objects(fed, "/quakes")
    moved = [each for each in placed if each["site"] == "c"]
    assert moved
    assert moved == [each for each in placed if (each["geohash"] or "").startswith("9")]
    assert all(each["disk"].stat().st_size == each["bytes"] for each in placed)
    check()
    # The mount may have kept its answers; this reads the chunks where they now lie.
    for name, answer in answers.items():
        assert tables.digest(fed.ctl("query", f"/quakes/{name}", text=False).stdout) == answer

    mount.unmount()
    fed.down()
    fed.run("atlasctl", "up", fed.path)
    fed.mount()
    check()
    assert tables.objects(fed, "/quakes") == placed


def test_the_story_holds_for_real_earthquakes(shared_data, fed):
    name = "usgs_earthquakes.csv"
    tell_story(fed, shared_data / "records" / name, tables.published_answers(shared_data, name))


def test_the_story_holds_for_generated_readings(fed):
    rows = tables.readings(10_000)
    (source := fed.dir / "readings.csv").write_bytes(tables.csv(rows))
    america, february = tables.bbox_term(-125, 10, -80, 50), tables.time_term(1580515200, 1583020800)
    views = [tables.View(america), tables.View(february), tables.View(america, tables.temp_term(">=", 12.5))]
    answers = {view.name: tables.digest(tables.HEADER + b"".join(view.scan(rows))) for view in views}
    assert all(count for count, _ in answers.values())
    tell_story(fed, source, answers)


def test_public_files_give_their_known_answers_with_no_hints(shared_data, fed, mnt):
    fed.ctl("policy", "set", "/", "layout=records")
    for name in PUBLIC_FILES:
        (mnt.path / name).mkdir()
        shutil.copyfile(shared_data / "records" / name, mnt.path / name / name)
    fed.ctl("sync")
    for name in PUBLIC_FILES:
        answers = tables.published_answers(shared_data, name)
        assert len(answers) == 3
        assert answers_in(mnt.path / name, answers) == answers, name
        assert tables.objects(fed, f"/{name}", "chunk")


@pytest.mark.root
def test_mount_8_mounts_a_federation_with_the_installed_programs():
    """mount(8) looks only in the system's directories, so they are installed there in a private namespace."""
    rows = tables.readings(2000)
    view = tables.random_view(random.Random(1), rows)
    script = """
        mount --bind bin /usr/local/bin
        mount -t tmpfs state /var/lib
        PATH=/usr/local/bin:$PATH
        atlasctl up fed --site a=sites/a --site b=sites/b --site c=sites/c >&2
        mount -t fuse.atlasfs "$PWD/fed" mnt -o "pidfile=$PWD/run/mnt.pid"
        trap 'umount mnt' EXIT
        findmnt -no FSTYPE,SOURCE mnt
        mkdir mnt/quakes && atlasctl -f fed policy set /quakes layout=records
        cp readings.csv mnt/quakes/ && atlasctl -f fed sync
        atlasctl migrate mnt/quakes --geohash 9 --to c >&2
        cmp readings.csv mnt/quakes/readings.csv
        cat "mnt/quakes/$1"
    """
    with rig.Federation() as fed:
        shutil.copytree(rig.BIN, fed.dir / "bin")
        os.mkdir(fed.dir / "mnt")
        (fed.dir / "readings.csv").write_bytes(tables.csv(rows))
        command = ["unshare", "--mount", "sh", "-ec", script, "sh", view.name]
        mounted, answer = rig.run(*command, cwd=fed.dir, env=fed.env, text=False).stdout.split(b"\n", 1)
        assert mounted.split() == [b"fuse.atlasfs", bytes(fed.path)]
        assert tables.rows_of(answer) == view.scan(rows)
