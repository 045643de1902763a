"""The whole story for a user who is not root."""

import os
import shutil

import pytest

import rig
import tables

USER = 65534

# /dev/fuse may be closed to other users. This opens a node of the same device in a private namespace.
AS_USER = f"""
    mount -t tmpfs -o dev devices dev
    mknod -m 666 dev/fuse c 10 229
    mount --bind dev/fuse /dev/fuse
    exec setpriv --reuid {USER} --regid {USER} --clear-groups sh -ec "$@"
"""

STORY = """
    atlasctl up fed --site a=sites/a --site b=sites/b --site c=sites/c
    atlasfs fed mnt -o "pidfile=run/mnt.pid,$2"
    trap 'fusermount3 -uz mnt' EXIT
    mkdir mnt/quakes
    atlasctl policy set mnt/quakes layout=records sites=a
    cp readings.csv mnt/quakes/
    atlasctl sync mnt
    cat "mnt/quakes/$1" >before.csv
    atlasctl migrate mnt/quakes --to c
    atlasctl query "mnt/quakes/$1" >after.csv
    cp mnt/quakes/readings.csv copy.csv
    trap - EXIT
    fusermount3 -u mnt
    atlasctl down fed
"""


@pytest.mark.parametrize("options", ["", "access=agent"])
def test_a_user_who_is_not_root_runs_the_whole_story(options):
    rows, view = tables.readings(3000), tables.View(tables.bbox_term(-125, 10, -60, 60))
    with rig.Federation() as fed:
        # The checkout may lie where the user cannot reach it.
        shutil.copytree(rig.BIN, fed.dir / "bin")
        (fed.dir / "readings.csv").write_bytes(tables.csv(rows))
        for name in ("mnt", "dev", "home"):
            (fed.dir / name).mkdir()
        shell = ["sh", "-ec"]
        if rig.IS_ROOT:
            rig.run("chown", "-R", f"{USER}:{USER}", fed.dir)
            shell = ["unshare", "--mount", "sh", "-ec", AS_USER, "sh"]
        env = {name: value for name, value in fed.env.items() if not name.startswith("XDG_")}
        env |= {"PATH": f"{fed.dir}/bin:{os.environ['PATH']}", "HOME": f"{fed.dir}/home"}
        rig.run(*shell, STORY, "sh", view.name, options, cwd=fed.dir, env=env)

        rig.wait_until(lambda: not rig.own_pids(fed.dir), what="every process to exit")
        assert (fed.dir / "copy.csv").read_bytes() == tables.csv(rows)
        for name in ("before.csv", "after.csv"):
            assert tables.rows_of((fed.dir / name).read_bytes()) == view.scan(rows)
        assert {path.stat().st_uid for path in tables.on_disk(fed, "c")} == {os.geteuid() or USER}
