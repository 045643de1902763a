"""What any release has stored, this one opens."""

import json
import re
import shutil
import socket
import tarfile

import pytest

import releases
import rig
import tables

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
        # A later release may know more of a file.
        for key in facts.get("xattrs", {}).keys() - manifest["tree"].get(name, {}).get("xattrs", {}).keys():
            assert key.startswith("user.atlas.")
            del facts["xattrs"][key]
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
