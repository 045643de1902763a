"""The catalog in PostgreSQL: standbys, moves and restores. `--postgres` runs every other test on it too."""

import os
import re
import shutil
import signal
import socket
import threading
import time

import psycopg2
import pytest

import rig
import tables
from rig import wait_until
from steps import (
    fails,
    fill,
    frozen,
    incidents,
    invite,
    lose_the_managers_disk,
    postgres_cursor,
    query_catalog,
    read_all,
    recover,
    snapshot,
    write_durably,
)

MAX_PAUSE_S = 10
CLONE_FILES = 0x400


@pytest.fixture
def fed():
    with rig.Federation(catalog=rig.postgres().new_database()) as federation:
        yield federation.up()


def active(fed):
    return fed.json("status")["manager"]


def stand_by(fed):
    """A second manager, with only what would be copied to its machine. Returns its process and address."""
    home = fed.dir / f"standby{len(fed.children)}"
    shutil.copytree(fed.path / "keys", home / "keys")
    shutil.copy(fed.path / "federation.conf", home)
    with socket.create_server(("127.0.0.2", 0)) as probe:
        address = f"127.0.0.2:{probe.getsockname()[1]}"
    process = fed.spawn("atlas-mdm", home, "--listen", address)
    wait_until(lambda: address in fed.json("status")["other_managers"], what="the standby to be known")
    for site in fed.sites:
        wait_until((fed.path / f"keys/site-{site}.conf.managers").exists, what="the sites to hear of it")
    return process, address


class Load:
    """Each of two mounts writes and syncs files in one directory, and reads what the other wrote last."""

    def __init__(self, fed):
        self.tops = [fed.mount("one").path, fed.mount("two", "access=agent").path]
        self.written, self.errors, self.longest_s = {}, [], 0
        self.stopping = False
        self.threads = [threading.Thread(target=self.work, args=[top]) for top in self.tops]
        for thread in self.threads:
            thread.start()

    def work(self, top):
        # A program that the test starts would inherit this thread's open files. Closing them waits for the
        # manager, which may be waiting for that program.
        rig.check_libc(rig.libc.unshare(CLONE_FILES))
        while not self.stopping and not self.errors:
            name, data, started = f"{top.name}-{len(self.written)}", os.urandom(3000), time.monotonic()
            try:
                write_durably(top / "new" if top.name == "one" else top / name, data)
                if top.name == "one":
                    os.rename(top / "new", top / name)
                self.written[name] = data
                last = next(reversed(list(self.written)))
                assert (top / last).read_bytes() == self.written[last]
            except (OSError, AssertionError) as error:
                self.errors.append(error)
            self.longest_s = max(self.longest_s, time.monotonic() - started)

    def go_on(self):
        goal = len(self.written) + 10
        wait_until(lambda: self.errors or len(self.written) > goal, 60, "the work to go on")

    def __enter__(self):
        self.go_on()
        return self

    def __exit__(self, failure, *_):
        self.stopping = True
        for thread in self.threads:
            thread.join()
        if not failure:
            assert not self.errors
            assert [read_all(top) for top in self.tops] == [self.written] * 2


def test_a_standby_takes_over_from_a_frozen_manager_and_gives_way_when_killed(fed):
    first = active(fed)
    laptop = invite(fed, "client", "laptop")
    standby, second = stand_by(fed)
    fed.run("atlasctl", "-f", laptop, "status")
    late = invite(fed, "client", "late")
    with Load(fed) as load:
        with frozen(fed.pid("mdm")):
            assert active(fed) == second
            load.go_on()
        log = fed.path / "log/mdm.log"
        wait_until(lambda: "standing by" in log.read_text(), what="the old manager to stand by")
        for credentials in (laptop, late):
            assert second in fed.run("atlasctl", "-f", credentials, "status").stdout.splitlines()[0]
        os.kill(standby.pid, signal.SIGKILL)
        assert active(fed) == first
        load.go_on()
    print(f"the longest pause was {load.longest_s:.1f} s, of {MAX_PAUSE_S} allowed")
    assert not incidents(fed)
    fed.ctl("fsck")


def test_a_new_manager_ends_what_the_old_one_had_begun(fed):
    """The old one is frozen inside a transaction that holds the row which every new number comes from."""
    _, second = stand_by(fed)
    with postgres_cursor(fed.catalog) as cursor:
        cursor.execute("BEGIN; SELECT FROM federation FOR UPDATE")
        putting = fed.spawn("atlasctl", "-f", fed.path, "put", __file__, "/f")
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
        wait_until(lambda: query_catalog(fed, waiting), what="the manager to wait for the row")
        with frozen(fed.pid("mdm")):
            cursor.execute("COMMIT")
            assert putting.wait(60) == 0
            assert active(fed) == second
    assert fed.ctl("get", "/f", "-").stdout.startswith('"""The catalog')
    fed.ctl("fsck")


def test_a_crash_of_the_database_is_a_pause(fed):
    with Load(fed) as load:
        rig.postgres().stop()
        try:
            log = fed.path / "log/mdm.log"
            wait_until(lambda: "standing by" in log.read_text(), what="the manager to notice")
        finally:
            rig.postgres().start()
        load.go_on()
    assert not incidents(fed)


def everything(fed):
    names = [name for (name,) in query_catalog(fed, "SELECT name FROM sqlite_schema WHERE type = 'table'")]
    return {name: sorted(query_catalog(fed, f"SELECT * FROM {name}"), key=repr) for name in names}


def test_a_catalog_moves_there_and_back_unchanged_and_under_a_mount():
    rows, view = tables.readings(300), tables.View(tables.cell_term("9"))
    with rig.Federation(catalog="sqlite") as fed:
        top = fed.up().mount().path
        for name, policy in [
            ("records", "layout=records"),
            ("packed", "layout=packed"),
            ("twice", "replicas=2"),
        ]:
            (top / name).mkdir()
            fed.ctl("policy", "set", f"/{name}", policy)
        (top / "records/r.csv").write_bytes(tables.csv(rows))
        fill(top / "packed", 1100, 10)
        fill(top / "twice", 3)
        os.symlink(b"\xff\\\n", os.fsencode(top) + b"/\xfe'\\x00")
        os.setxattr(top / "twice", "user.empty", b"")
        fed.ctl("sync")
        before = snapshot(top)

        fed.catalog = rig.postgres().new_database()
        fed.ctl("catalog", "move", fed.catalog)
        assert fed.json("catalog") == {"catalog": fed.catalog}
        assert not (fed.path / "catalog.db").exists()
        assert snapshot(top) == before
        assert tables.rows_of((top / "records" / view.name).read_bytes()) == view.scan(rows)
        write_durably(top / "twice/later")
        fed.ctl("fsck")
        fed.mounts[0].unmount()
        fed.down()

        fed.ctl("catalog", "move", "sqlite")
        with pytest.raises(psycopg2.errors.UndefinedTable):
            query_catalog(fed, "SELECT * FROM inode")
        url, fed.catalog = fed.catalog, "sqlite"
        stored = everything(fed)
        fed.ctl("catalog", "move", url)
        fed.ctl("catalog", "move", "sqlite")
        assert everything(fed) == stored
        assert (fed.up().mount().path / "twice/later").read_bytes() == b"data"


def test_a_move_that_is_killed_at_any_step_leaves_a_whole_catalog():
    url = rig.postgres().new_database()
    with rig.Federation(["a"], faults=True, catalog="sqlite") as fed:
        fed.up()
        for step in ("copied", "installed", "named"):
            fed.ctl("put", "-", f"/{step}", input=step)
            (fed.faults / f"catalog.{step}.crash").touch()
            assert "killed" in fails(fed, "catalog", "move", url)
        assert fed.json("catalog") == {"catalog": url}
        assert read_all(fed.mount().path) == {
            step: step.encode() for step in ("copied", "installed", "named")
        }


def test_a_federation_is_recovered_into_the_database_or_away_from_it(fed):
    files = fill(fed.mount().path, 5)
    fed.ctl("backup", "--to-sites")
    lose_the_managers_disk(fed)
    recover(fed)
    assert fed.json("catalog") == {"catalog": fed.catalog}
    assert query_catalog(fed, "SELECT COUNT(*) FROM pg_namespace WHERE nspname ~ '^atlasfs_replaced'") == [
        (1,)
    ]
    fed.ctl("backup", "saved")
    fed.ctl("restore", "saved", "--catalog", "sqlite")
    assert (fed.path / "catalog.db").exists()
    assert read_all(fed.mount().path) == files


def test_a_standby_keeps_a_restore_and_a_move_from_turning_the_catalog_back(fed):
    fed.ctl("backup", "saved")
    fed.ctl("put", "-", "/later", input="later")
    stand_by(fed)
    assert "nothing was restored" in fails(fed, "restore", "saved")
    assert "another manager is running" in fails(fed, "catalog", "move", "sqlite")
    assert not list(fed.path.glob("catalog.db*"))
    assert fed.ctl("get", "/later", "-").stdout == "later"


def test_what_cannot_be_used_is_named_and_left_alone(fed):
    for url, cause in [
        (fed.catalog, "there already"),
        ("postgresql://atlas:secret@/x", ".pgpass"),
        ("postgresql:///x?pass%77ord=secret", ".pgpass"),
        ("mysql://x", "postgresql://USER"),
        (fed.catalog.replace("/catalog", "/absent"), "does not exist"),
    ]:
        complaint = fails(fed, "catalog", "move", url)
        assert cause in complaint and "secret" not in complaint
    for url in ["postgresql://a:secret@[::1/x", fed.catalog.replace("atlas@", "nobody:secret@")]:
        result = fed.run("atlas-mdm", fed.path, "--listen", "127.0.0.2:7400", "--catalog", url, check=False)
        assert result.returncode == 1 and "secret" not in result.stderr
    assert "--listen" in fed.run("atlas-mdm", fed.path, check=False).stderr
    assert "catalog move" in fails(fed, "up", fed.path, "--catalog", "sqlite")
    fed.down()
    with rig.Federation(["a"], catalog="sqlite") as other:
        assert "another federation" in fails(other.up(), "catalog", "move", fed.catalog)
        other.ctl("status")
    with postgres_cursor(fed.catalog) as cursor:
        cursor.execute("INSERT INTO format VALUES(1000, '')")
    assert "upgrade atlasfs" in fails(fed, "up", fed.path)


def test_adoption_leaves_out_a_path_that_an_index_cannot_hold(fed):
    deep = fed.site_root("a").joinpath("old", *(os.urandom(120).hex() for _ in range(12)))
    deep.mkdir(parents=True)
    (fed.site_root("a") / "old/short").write_text("kept")
    assert "too long for a catalog in PostgreSQL" in fails(fed, "adopt", "a:old", "/old")
    assert fed.ctl("get", "/old/short", "-").stdout == "kept"


def test_postgres_understands_every_statement_in_the_manager(fed):
    """Even those that no test reaches. Parameters are given the first types that fit."""
    texts = rig.run("strings", "--bytes=12", rig.BIN / "atlas-mdm").stdout.splitlines()
    engines = re.compile(r"sqlite_schema|pragma_|pg_|atlasfs_managers|set_config|%s|\\1|FROM $")
    statements = [
        text
        for text in texts
        if re.match(r"(SELECT|INSERT|UPDATE|DELETE|WITH) ", text) and not engines.search(text)
    ]
    assert len(statements) > 350
    refused = []
    with postgres_cursor(fed.catalog) as cursor:
        for text in statements:
            sql = re.sub(r" CROSS(?= JOIN )| INDEXED BY \w+", "", text).replace("?", "$")
            sql = sql.replace("BLOB", "BYTEA").replace("INTEGER", "BIGINT")
            count = max(map(int, re.findall(r"\$(\d+)", sql)), default=1)
            errors = []
            for kind in ("unknown", "bigint", "bytea"):
                types = [kind] * count
                try:
                    cursor.execute(f"PREPARE tried({','.join(types)}) AS {sql}; DEALLOCATE tried")
                    break
                except psycopg2.Error as error:
                    errors.append(str(error))
            else:
                refused.append(f"{text}: {errors[0]}")
    assert not refused, "\n".join(refused)
