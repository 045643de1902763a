"""placement=geo, the feature graph, and sites that answer without the manager."""

import os
import random
import shutil
import signal
import subprocess
import time
from collections import defaultdict
from pathlib import Path

import pytest

import rig
import tables
from steps import fails
from tables import View, csv, readings, rows_of

ROWS = readings(400, seed=5)
NORTH = View(tables.bbox_term(-180, 0, 180, 90))
NOBODY = 65534
LEASE_S = 10


def ask(fed, site, path, *options):
    return fed.ctl("query", "--via", site, path, *options, text=False).stdout


def report(fed, site, path, *options):
    return fed.json("query", "--via", site, path, "--explain", *options)


def settle(fed, sites=None, path="/+.csv"):
    tables.await_gossip(
        lambda site: fed.ctl("--json", "query", "--via", site, path, "--explain", check=False),
        sites or fed.sites,
    )


def arguments_of(fed, name):
    return Path(f"/proc/{fed.pid(name)}/cmdline").read_text().split("\0")[1:-1]


def homes(fed, path="/"):
    found = defaultdict(set)
    for chunk in tables.objects(fed, path, "chunk"):
        found[chunk["geohash"]].add(chunk["site"])
    return dict(found)


def test_cells_keep_to_their_groups_and_nothing_is_stranded_when_those_change():
    with rig.Federation(sites="abcde") as fed:
        fed.sites = list("abcd")
        fed.up()
        for site, group in zip("abcd", ("one", "one", "two", "two"), strict=True):
            fed.ctl("site", "set", site, f"group={group}")
        fed.ctl("policy", "set", "/", "layout=records", "placement=geo", "precision=1")
        for number in range(4):
            fed.ctl(
                "put", "-", f"/{number}.csv", input=csv(ROWS[number * 100 : number * 100 + 100]), text=False
            )
        fed.ctl("sync")
        for first in "9ukr":
            sites = {site for cell, own in homes(fed).items() if cell[0] == first for site in own}
            assert sites <= {"a", "b"} or sites <= {"c", "d"}
        before = {each["path"]: each for each in tables.objects(fed, "/", "chunk")}
        assert {each["site"] for each in before.values()} == set("abcd")

        fed.sites.append("e")
        fed.up()
        fed.ctl("site", "set", "e", "group=two")
        fed.ctl("rebalance")
        moved = [each for each in tables.objects(fed, "/", "chunk") if each["path"] not in before]
        assert {each["site"] for each in moved} == {"e"}
        assert 0.07 < len(moved) / len(before) < 0.28

        fed.ctl("site", "set", "a", "group=three")
        for change in (
            ["policy", "set", "/", "precision=2"],
            ["sync"],
            ["policy", "set", "/", "replicas=2"],
            ["sync"],
        ):
            fed.ctl(*change)
            assert fed.ctl("query", "/+.csv", text=False).stdout == csv(ROWS)
        assert min(map(len, homes(fed))) == 2
        assert all(sites <= set("cde") for sites in homes(fed).values() if not sites & {"a", "b"})


def test_a_site_answers_as_the_manager_does_also_after_both_have_stopped(fed, mnt):
    top = mnt.path / "up/data"
    for name in ("b/deep", "b.x", "_temporary", "../.shapes"):
        (top / name).mkdir(parents=True)
    fed.ctl("policy", "set", top, "layout=records", "placement=geo", "precision=1", "ignore=skip*")
    os.setxattr(top / "b.x", "user.atlas.layout", b"plain")
    names = ["z.csv", "b/deep/a.csv", "b.x/a.csv", "b/a+b.csv", "_temporary/a.csv", "skip.csv"]
    for number, name in enumerate(names):
        (top / name).write_bytes(csv(ROWS[number::6]))
    (top / "b/other.csv").write_text("lat;lon;depth\n5;6;7\n")
    (top / "README").write_text("Readings from our stations.\n")
    (top / "../.shapes/park.wkt").write_text("POLYGON ((0 0, 90 0, 90 80, 0 0))")
    fed.ctl("sync")
    rng = random.Random(1)
    views = [tables.random_view(rng, ROWS).name for _ in range(8)]
    views += [
        "+.csv",
        "+depth=7.geojson",
        "+within=park.csv",
        "b/+.csv",
        "b/a+b.csv+geohash=9",
        "_temporary/+.csv",
        "skip.csv+.csv",
    ]
    answers = {f"/up/data/{view}": (top / view).read_bytes() for view in views}
    settle(fed, path="/up/data/+.csv")
    mnt.unmount()
    fed.kill("mdm")
    for number, (view, answer) in enumerate(answers.items()):
        assert ask(fed, fed.sites[number % 3], view) == ask(fed, "a", view, "--broadcast") == answer, view
    for view, words in (
        ("/up/+.csv", "layout"),
        ("/up/data/+nothing=1.csv", "nothing"),
        ("/up/data/z.csv", "not a view"),
    ):
        assert words in fails(fed, "query", "--via", "b", view)

    arguments = arguments_of(fed, "site-a")
    fed.kill("site-a")
    fed.spawn("atlas-site", *arguments)
    rig.wait_until(
        lambda: (
            fed.ctl("query", "--via", "a", "/up/data/+.csv", check=False, text=False).stdout
            == answers["/up/data/+.csv"]
        )
    )
    rig.wait_until(
        lambda: report(fed, "a", "/up/data/+.csv")["graph"]["current_sites"] == 3, what="a to catch up"
    )


def test_values_alone_prune_and_what_has_gone_leaves_the_graph(fed):
    for site, heat in zip("abc", (250, 290, 315), strict=True):
        fed.ctl("put", "-", f"/{site}/f.csv", input=f"lat,lon,heat,wet\n1,2,{heat},10\n1,2,{heat - 20},90\n")
        fed.ctl("policy", "set", f"/{site}", f"sites={site}")
    fed.ctl("policy", "set", "/", "layout=records", "index=heat:1,wet")

    def asked(view):
        fed.ctl("sync")
        settle(fed)
        return report(fed, "a", view)["asked"]

    assert asked("/+heat>310.csv") == ["c"]
    assert report(fed, "b", "/+heat>310+wet>50.csv")["asked"] == []
    assert report(fed, "b", "/+heat>310.csv", "--broadcast")["asked"] == list("abc")
    assert [
        fed.json("query", "--explain", view)["chunks"] for view in ("/+heat>310.csv", "/+heat>310+wet>50.csv")
    ] == [1, 0]
    before = report(fed, "a", "/+.csv")["graph"]["digest"]
    fed.ctl("config", "feature_order=wet,heat")
    fed.ctl("migrate", "/c", "--to", "b")
    assert asked("/+heat>310.csv") == ["b"]
    assert report(fed, "a", "/+.csv")["graph"]["digest"] != before
    fed.ctl("put", "-", "/c/f.csv", input="lat,lon,heat\n1,2,3\n")
    assert asked("/+heat>310.csv") == []


def test_replicas_stand_in_for_a_dead_site_and_an_answer_says_what_it_lacks(fed):
    fed.ctl("config", "repair_after=1h")
    for name, replicas in (("safe", 2), ("sole", 1)):
        fed.ctl("put", "-", f"/{name}/f.csv", input=csv(ROWS), text=False)
        fed.ctl(
            "policy",
            "set",
            f"/{name}",
            "layout=records",
            "placement=geo",
            "precision=1",
            f"replicas={replicas}",
        )
    fed.ctl("sync")
    lost = {each["geohash"][0] for each in tables.objects(fed, "/sole", "chunk") if each["site"] == "c"}
    settle(fed, path="/safe/+.csv")
    fed.kill("mdm")
    fed.kill("site-c")
    whole = fed.ctl("query", "--via", "a", "/safe/+.csv", text=False)
    assert whole.stdout == csv(ROWS)
    assert b"complete as of 20" in whole.stderr
    assert b"could not reach c" in whole.stderr
    assert "cannot reach c" in fails(fed, "query", "--via", "a", "/sole/+.csv")
    some = fed.ctl("query", "--via", "a", "/sole/+partial.csv", text=False)
    assert some.stdout == csv([row for row in ROWS if tables.geohash(row, 1) not in lost])
    assert b"rows may be missing" in some.stderr
    elsewhere = View(tables.cell_term(min(set("0123456789bcdefg") - lost)))
    assert rows_of(ask(fed, "b", f"/sole/{elsewhere.name}")) == elsewhere.scan(ROWS)


def test_a_site_that_missed_a_move_does_not_pass_for_complete(fed):
    fed.ctl("policy", "set", "/", "layout=records", "sites=b")
    fed.ctl("put", "-", "/f.csv", input=csv(ROWS), text=False)
    fed.ctl("sync")
    settle(fed)
    arguments = arguments_of(fed, "site-a")
    fed.kill("site-a")
    fed.ctl("migrate", "/", "--to", "c")
    settle(fed, "bc")
    fed.kill("mdm")
    fed.spawn("atlas-site", *arguments)
    rig.wait_until(lambda: "ledger differs on b" in fails(fed, "query", "--via", "a", "/+.csv"), 20)
    assert ask(fed, "c", "/+.csv") == csv(ROWS)


@pytest.mark.root
def test_a_site_checks_the_callers_rights(fed, mnt):
    (mnt.path / "top/data/closed").mkdir(parents=True)
    fed.ctl("policy", "set", "/top/data", "layout=records")
    (mnt.path / "top/data/open.csv").write_bytes(csv(ROWS[:9]))
    (mnt.path / "top/data/closed/f.csv").write_bytes(csv(ROWS[9:]))
    (mnt.path / "top/data/closed").chmod(0o700)
    fed.ctl("invite", "--role", "client", "guest", "-o", guest := fed.dir / "guest.conf")
    os.chown(guest, NOBODY, NOBODY)
    shutil.copy(rig.BIN / "atlasctl", fed.dir)
    via = f"a={tables.sites(fed)['a']['address']}"

    def as_guest(view):
        command = fed.dir / "atlasctl", "-f", guest, "query", "--via", via, f"/top/data/{view}"
        return rig.run(*command, check=False, user=NOBODY, group=NOBODY, extra_groups=[], env=fed.env)

    fed.ctl("sync")
    settle(fed, path="/top/data/+.csv")
    assert "closed/f.csv: Permission denied" in as_guest("+.csv").stderr
    assert as_guest("+partial.csv").stdout == csv(ROWS[:9]).decode()
    (mnt.path / "top").chmod(0o700)
    rig.wait_until(lambda: "Permission denied" in as_guest("open.csv+.csv").stderr)
    fed.ctl("revoke", "guest")
    assert "revoked" in as_guest("+partial.csv").stderr


@pytest.mark.parametrize(("access", "how"), [("passthrough", signal.SIGKILL), ("agent", signal.SIGSTOP)])
def test_open_files_are_served_while_the_manager_is_away(fed, access, how):
    mount = fed.mount(options=rig.DATA_PATHS[access])
    data = random.Random(0).randbytes(6 << 20)
    fed.ctl("policy", "set", "/", "layout=records", "ignore=*.bin")
    fed.ctl("put", "-", "/f.csv", input=csv(ROWS), text=False)
    for name in ("read.bin", "written.bin"):
        fed.ctl("put", "-", f"/{name}", input=data, text=False)
    # Starting a process later would close its copy of the written file, which waits for the manager.
    restart = ["sh", "-c", 'read -r _; exec "$0" up "$1"', fed.bin / "atlasctl", fed.path]
    with (
        subprocess.Popen(restart, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=fed.env) as starter,
        open(mount.path / "read.bin", "rb") as read,
        open(mount.path / "written.bin", "r+b", buffering=0) as written,
        open(mount.path / "+.csv", "rb") as view,
    ):
        os.kill(fed.pid("mdm"), how)
        time.sleep(LEASE_S + 1)
        assert read.read() == data
        assert view.read() == csv(ROWS)
        written.write(b"changed")
        assert os.pread(written.fileno(), 9, 0) == b"changed" + data[7:9]
        assert os.fstat(written.fileno()).st_size == len(data)
        if how == signal.SIGSTOP:
            os.kill(fed.pid("mdm"), signal.SIGCONT)
        starter.communicate()
    assert (mount.path / "written.bin").read_bytes() == b"changed" + data[7:]
