"""What any release has stored, this one opens."""

import contextlib
import json
import os
import re
import shutil
import socket
import sqlite3
import tarfile

import pytest

import releases
import rig
import tables
from kinds import birth_ns
from steps import postgres_cursor, query_catalog

ARCHIVES = sorted(releases.DIRECTORY.glob("federation-*.tar.xz"))
each_release = pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)


def unpack(archive, fed):
    """Returns the manifest."""
    rig.run("tar", "--extract", "--no-same-owner", "--file", archive, "--directory", fed.dir)
    return json.loads((fed.dir / "manifest.json").read_text())


def start_with_new_keys(fed):
    """`up` gives keys to a federation that is unfinished, and leaves its catalog alone."""
    settings = fed.path / "federation.conf"
    without_sites = re.sub(r"(?ms)^\[site .*", "", settings.read_text())
    settings.write_text(without_sites.replace("[atlasfs]\n", "[atlasfs]\nunfinished=true\n"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    fed.up("--listen", f"127.0.0.1:{port}")


def check_contents(fed, manifest):
    top = fed.mount().path
    found = releases.describe_tree(top)
    for name, facts in found.items():
        # Policies and the facts of scenes are not listed.
        for key in manifest["tree"].get(name, {}).get("xattrs", {}):
            if key.startswith("user.atlas."):
                facts["xattrs"][key] = os.getxattr(top / name, key).hex()
    assert found == manifest["tree"]
    views = {name: releases.digest_view(name, (top / name).read_bytes()) for name in manifest["views"]}
    assert views == manifest["views"]


def test_this_release_has_a_fixture():
    version = rig.run(rig.BIN / "atlasctl", "--version").stdout.split()[1]
    assert releases.DIRECTORY / f"federation-{version}.tar.xz" in ARCHIVES, "run `make fixture`"


@each_release
def test_a_fixture_holds_no_keys(archive):
    with tarfile.open(archive) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            contents = tar.extractfile(member).read()
            if member.name.endswith(".zst"):
                contents = rig.run("zstd", "-d", input=contents, text=False).stdout
            assert b"-----BEGIN" not in contents, member.name


@pytest.mark.root
@each_release
def test_a_federation_that_a_release_wrote_is_read_whole(archive):
    with rig.Federation(catalog="sqlite") as fed:
        manifest = unpack(archive, fed)
        start_with_new_keys(fed)
        check_contents(fed, manifest)
        # Views would be right without their chunks and bricks too, from the files.
        assert fed.json("query", "--explain", "/records/+geohash=9.csv")["chunks"] > 0
        fed.ctl("sync")
        fed.ctl("scrub")
        fed.ctl("fsck")
        assert releases.describe_objects(fed) == manifest["objects"]
        assert tables.on_disk(fed) == {each["disk"] for each in tables.objects(fed, "/")}


@pytest.mark.root
@each_release
def test_a_federation_is_recovered_from_the_backups_that_a_release_wrote(archive):
    with rig.Federation() as fed:
        manifest = unpack(archive, fed)
        shutil.rmtree(fed.path)
        fed.run(
            "atlasctl", "recover", fed.path, *(f"--site={name}={fed.site_root(name)}" for name in fed.sites)
        )
        check_contents(fed, manifest)
        fed.ctl("fsck")


def install_in_postgres(fed):
    """Moves the unpacked catalog as the release that wrote it would have, in the format that it has."""
    path = fed.path / "catalog.db"
    with contextlib.closing(sqlite3.connect(path)) as file, postgres_cursor(fed.catalog) as cursor:
        schema = "SELECT type, name, sql FROM sqlite_schema WHERE sql IS NOT NULL ORDER BY type = 'index'"
        parts = file.execute(schema).fetchall()
        script = "".join(f"{sql};" for _, _, sql in parts)
        cursor.execute("CREATE SCHEMA atlasfs; CREATE TABLE format(number bigint PRIMARY KEY, script bytea)")
        (number,) = file.execute("PRAGMA user_version").fetchone()
        cursor.execute("INSERT INTO format VALUES(%s, %s)", (number, script.encode()))
        script = script.replace("INTEGER", "BIGINT").replace(" WITHOUT ROWID", "")
        cursor.execute(re.sub(r"\b(TEXT|BLOB)\b", "BYTEA", script))
        for table in [name for kind, name, _ in parts if kind == "table"]:
            for row in file.execute(f"SELECT * FROM {table}"):
                values = tuple(each.encode() if isinstance(each, str) else each for each in row)
                cursor.execute(f"INSERT INTO {table} VALUES %s", (values,))
    for each in fed.path.glob("catalog.db*"):
        each.unlink()
    settings = fed.path / "federation.conf"
    settings.write_text(settings.read_text().replace("[atlasfs]\n", f"[atlasfs]\ncatalog={fed.catalog}\n"))


@pytest.mark.root
@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_an_upgrade_of_the_catalog_is_all_or_nothing(engine):
    catalog = engine if engine == "sqlite" else rig.postgres().new_database()
    format_query = "PRAGMA user_version" if engine == "sqlite" else "SELECT MAX(number) FROM format"
    with rig.Federation(faults=True, catalog=catalog) as fed:
        manifest = unpack(releases.DIRECTORY / "federation-0.1.0.tar.xz", fed)
        if engine == "postgres":
            install_in_postgres(fed)
        inodes = sorted(query_catalog(fed, "SELECT * FROM inode"))
        (fed.faults / "catalog.upgraded.crash").touch()
        with pytest.raises(AssertionError, match="exited with 1"):
            start_with_new_keys(fed)
        assert not (fed.faults / "catalog.upgraded.crash").exists()
        assert query_catalog(fed, format_query) == [(1,)]
        assert sorted(query_catalog(fed, "SELECT * FROM inode")) == inodes

        start_with_new_keys(fed)
        assert query_catalog(fed, format_query) == [(3,)]
        assert query_catalog(fed, "SELECT DISTINCT btime FROM inode") == [(0,)]
        fed.ctl("backup", "saved")
        fed.ctl("restore", "saved")
        check_contents(fed, manifest)
        top = fed.mounts[0].path
        (top / "new").touch()
        assert (birth_ns(top / "records"), bool(birth_ns(top / "new"))) == (None, True)
