"""atlasctl: copying, paths, output, exit statuses, up and down."""

import json
import os
import random
import re
import tempfile
from pathlib import Path

import pytest

import rig
import tables
from rasters import noise, write_scene
from steps import snapshot

DATA = random.Random(0).randbytes(2_500_001)
COMMANDS = """up down status site invite revoke renew policy put get where explain migrate sync query adopt
    rebalance scrub fsck trash quota backup restore recover catalog config job describe versions unpack
    find raster top doctor links backlog""".split()  # noqa: SIM905


@pytest.fixture
def inside(federation):
    """An empty directory of the mount. Its federation path is / and its name."""
    return Path(tempfile.mkdtemp(dir=federation.mounts[0].path))


def test_a_tree_survives_put_and_get(federation, inside, tmp_path):
    (source := tmp_path / "survey").mkdir()
    (source / "sub/empty").mkdir(parents=True)
    for name in ("with space", "-dash", "new\nline", "Tórshavn", os.fsdecode(b"\xff\xfe"), "a+b", "x" * 255):
        (source / "sub" / name).write_bytes(os.fsencode(name))
    (source / "large").write_bytes(DATA)
    (source / "nothing").touch(0o400)
    os.link(source / "large", source / "sub/hard")
    (source / "soft").symlink_to("sub")
    (source / "dangling").symlink_to("/no/such/file")
    os.mkfifo(source / "pipe")
    os.utime(source / "large", ns=(1, 1_234_567_890_123_456_789))
    (source / "sub").chmod(0o750)
    if rig.IS_ROOT:
        os.chown(source / "large", 1234, 5678)

    federation.ctl("put", source, f"/{inside.name}")
    assert snapshot(inside / "survey") == snapshot(source)
    assert (inside / "survey/large").samefile(inside / "survey/sub/hard")
    federation.ctl("get", f"/{inside.name}/survey", tmp_path / "back")
    assert snapshot(tmp_path / "back") == snapshot(source)


def test_put_makes_parents_and_replaces_a_file_whole(federation, inside, tmp_path):
    (source := tmp_path / "f").write_bytes(DATA)
    federation.ctl("put", source, f"/{inside.name}/new/deep/")
    source.write_bytes(b"short")
    with open(inside / "new/deep/f", "rb") as old:
        federation.ctl("put", source, f"/{inside.name}/new/deep/f")
        assert old.read() == DATA
    federation.ctl("get", f"/{inside.name}/new/deep/f", tmp_path / "g")
    assert (tmp_path / "g").read_bytes() == (inside / "new/deep/f").read_bytes() == b"short"


@pytest.mark.parametrize("size", [0, len(DATA)])
def test_put_and_get_use_standard_streams(federation, inside, size):
    federation.ctl("put", "-", inside / "piped", input=DATA[:size], text=False)
    assert federation.ctl("get", inside / "piped", "-", text=False).stdout == DATA[:size]
    assert (inside / "piped").read_bytes() == DATA[:size]


def test_put_and_get_keep_holes(federation, inside, tmp_path):
    with rig.opened(tmp_path / "sparse") as fd:
        os.pwrite(fd, b"island", 1 << 32)
        os.ftruncate(fd, 1 << 33)
    federation.ctl("put", tmp_path / "sparse", inside)
    federation.ctl("get", inside / "sparse", tmp_path / "back")
    for path in (tables.objects(federation, inside)[0]["disk"], inside / "sparse", tmp_path / "back"):
        assert path.stat().st_size == 1 << 33
        assert path.stat().st_blocks < 4096
        with rig.opened(path, os.O_RDONLY) as fd:
            assert os.pread(fd, 8, (1 << 32) - 1) == b"\0island\0"


def test_get_and_query_give_a_view(federation, inside, tmp_path):
    rows, view = tables.readings(500), tables.View(tables.cell_term("9"))
    federation.ctl("policy", "set", inside, "layout=records")
    (inside / "readings.csv").write_bytes(tables.csv(rows))
    federation.ctl("get", inside / view.name, tmp_path / "out.csv")
    printed = federation.ctl("query", inside / view.name, text=False).stdout
    assert printed == (tmp_path / "out.csv").read_bytes()
    assert tables.rows_of(printed) == view.scan(rows)


def test_the_federation_is_found_from_a_path_the_environment_or_credentials(federation, inside):
    (inside / "f").write_text("reading")
    (federation.dir / "shortcut").symlink_to(inside)
    path = f"/{inside.name}/f"
    federation.ctl("sync", path)
    expected = federation.json("where", path)
    assert [each["file"] for each in expected["objects"]] == [path]
    for args, options in [
        (["where", inside / "f"], {}),
        (["where", "shortcut/f"], {}),
        (["where", "f"], {"cwd": inside}),
        (["where", "."], {"cwd": inside}),
        (["where", path], {"cwd": inside}),
        (["where", path], {"env": {"ATLAS_FEDERATION": str(federation.path)}}),
        (["-f", "fed", "where", path], {"env": {"ATLAS_FEDERATION": "/no/such/federation"}}),
        (["where", path, "-f", "fed/keys/admin.conf"], {}),
    ]:
        assert json.loads(federation.run("atlasctl", *args, **options).stdout) == expected, args


def test_policy_and_its_attributes_agree(federation, inside):
    (inside / "sub").mkdir()
    federation.ctl("policy", "set", inside, "layout=records", "sites=a,b")
    os.setxattr(inside / "sub", "user.atlas.sites", b"c")
    assert os.getxattr(inside, "user.atlas.sites") == b"a,b"
    policy = federation.json("policy", "get", inside / "sub")
    assert (policy["layout"], policy["sites"], policy["placement"]) == ("records", "c", "jrap")
    shown = federation.ctl("policy", "get", inside / "sub").stdout
    assert re.search(rf"layout=records +\(set on /{inside.name}\)", shown)


def test_every_command_prints_json(fed):
    (fed.dir / "f.csv").write_bytes(tables.csv(tables.readings(50)))
    write_scene(fed.dir / "scene.tif", noise((1, 8, 8)))
    (fed.site_root("a") / "old").mkdir()
    runs = [
        "up fed",
        "status",
        "site list",
        "site set a load=1",
        "site measure a",
        "invite --role client laptop",
        "revoke laptop",
        "policy set / layout=records sites=a",
        "policy get /",
        "put f.csv /",
        "get /f.csv g.csv",
        "sync",
        "where /",
        "links",
        "backlog",
        "policy list",
        "explain /f.csv",
        "migrate / --to b",
        "query --explain /+geohash=9.csv",
        "job run --app wc /f.csv",
        "describe /",
        "adopt a:old /old",
        "versions /f.csv",
        "policy set /old layout=packed",
        "put f.csv /old",
        "unpack PACK out",
        "put scene.tif /scenes/",
        "policy set /scenes layout=raster",
        "find /scenes",
        "raster create --like /scenes/scene.tif /scenes/new.tif",
        "top",
        "doctor",
        "rebalance",
        "scrub",
        "fsck",
        "trash",
        "trash empty",
        "quota",
        "config repair_after=1m",
        "site drain c",
        "site remove c",
        "renew",
        "catalog",
        "backup --to-sites",
        "backup saved",
        "restore saved",
        "recover fed",
        "down fed",
    ]
    assert {line.split()[0] for line in runs} == set(COMMANDS)
    for line in runs:
        packs = fed.dir.glob("sites/*/atlasfs-objects/*/*.pack")
        answer = fed.json(*line.replace("PACK", str(next(packs, ""))).split())
        assert isinstance(answer, dict), line
        assert answer, line


def test_help_lists_every_command_and_each_has_an_example():
    overview = rig.run(rig.BIN / "atlasctl", "--help").stdout
    listed = re.findall(r"^  (\w+) ", overview.split("Commands:")[1].split("Examples:")[0], re.MULTILINE)
    assert sorted(listed) == sorted(COMMANDS)
    for command in COMMANDS:
        text = rig.run(rig.BIN / "atlasctl", command, "--help").stdout
        assert re.search(rf"^  atlasctl (-f fed )?{command}\b(?!.*OPTION)", text, re.MULTILINE), text


@pytest.mark.parametrize("program", ["atlasctl", "atlasfs", "atlas-mdm", "atlas-site", "atlas-organize"])
def test_every_program_has_help_and_a_version(program):
    assert "Usage:" in rig.run(rig.BIN / program, "--help").stdout
    assert re.search(r"\d+\.\d+\.\d+", rig.run(rig.BIN / program, "--version").stdout)
    assert rig.run(rig.BIN / program, check=False).returncode == 2


def test_up_starts_only_what_died_and_keeps_the_ports(fed):
    def addresses():
        status = fed.json("status")
        assert [site["state"] for site in status["sites"]] == ["up"] * 3
        return [status["manager"]] + [
            site[key] for site in status["sites"] for key in ("address", "data_address")
        ]

    def pids():
        return {name: fed.pid(name) for name in ("mdm", "site-a", "site-b", "site-c")}

    first = addresses()
    assert all(address.startswith("127.0.0.1:") for address in first)
    for dead in ([], ["site-b"], ["mdm", "site-c"]):
        before = pids()
        for name in dead:
            fed.kill(name)
        fed.up()
        assert [name for name, pid in pids().items() if pid != before[name]] == dead
        assert addresses() == first
    running = pids().values()
    fed.down()
    assert not any(map(rig.is_running, running))
    fed.down()
    fed.run("atlasctl", "up", "fed")
    assert addresses() == first


def test_up_adds_a_site_to_a_running_federation(fed, mnt):
    fed.site_root("d").mkdir()
    (fed.site_root("d") / "theirs").write_text("already here")
    fed.run("atlasctl", "up", "fed", "--site", "d=sites/d")
    fed.ctl("policy", "set", "/", "sites=d")
    (mnt.path / "f").write_text("reading")
    assert tables.site_of(fed, "/f") == "d"
    assert os.listdir(mnt.path) == ["f"]
    assert (fed.site_root("d") / "theirs").read_text() == "already here"
