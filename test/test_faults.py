"""Each scenario runs once to list its steps, and then again with a fault at each step in turn.

With --quick, that is only at the steps that it names."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import rasters
import rig
from rig import wait_until
from steps import MIB, UNHURRIED, contents_for, crash, fill, make_directory, mount_tmpfs, read_all
from tables import objects, on_disk, sites


class Scenario:
    """`prepare` and `verify` run without faults. After `act`, what died is started again."""

    steps = ()  # those that it must be seen to take, so that none is lost by accident
    options = "access=agent"
    not_its_own = ("batch", "commit", "journal", "store")  # taken beside it, by the mount

    def __init__(self, fed):
        self.fed = fed
        self.round = 0
        self.mount = self.start().mount(options=self.options)

    def start(self):
        return self.fed.up()

    def keep_up(self):
        """The fault may strike while `up` is at work, which then fails."""
        with contextlib.suppress(AssertionError):
            self.fed.up()

    def revive(self):
        self.fed.up()
        if not rig.is_running(self.mount.pid):
            self.mount = self.fed.mount(options=self.options)

    def prepare(self):
        self.round += 1
        self.name = f"d{self.round}"
        self.top = make_directory(self.mount, self.name)
        self.fed.ctl("policy", "set", self.top, "sites=a")
        self.files = fill(self.top, 3, 50_000)
        assert self.placed() == {"a"}
        self.fed.ctl("policy", "unset", self.top, "sites")

    def placed(self):
        return {each["site"] for each in objects(self.fed, f"/{self.name}")}

    def verify(self):
        assert read_all(self.top) == self.files
        for each in objects(self.fed, f"/{self.name}"):
            assert each["disk"].read_bytes() == self.files[os.path.basename(each["file"])]


class Migration(Scenario):
    steps = (
        "seal.sync",
        "move.recording",
        "copy.write",
        "export.read",
        "move.switching",
        "reap.doomed",
        "remove.done",
    )

    def act(self):
        return self.fed.ctl("migrate", f"/{self.name}", "--to", "b", check=False).returncode == 0

    def verify(self):
        super().verify()
        assert self.act()
        assert self.placed() == {"b"}
        super().verify()


class Replication(Scenario):
    steps = ("copy.synced", "move.copied", "move.switched")

    def act(self):
        self.fed.ctl("policy", "set", f"/{self.name}", "replicas=2", check=False)
        return self.fed.ctl("sync", f"/{self.name}", check=False).returncode == 0

    def verify(self):
        assert self.act()
        assert len(objects(self.fed, f"/{self.name}")) == 2 * len(self.files)
        super().verify()


class Drain(Scenario):
    steps = ("drain.begun", "drain.passed", "move.switched", "reap.dooming")

    def act(self):
        done = self.fed.ctl("site", "drain", "a", check=False).returncode == 0
        assert not (done and on_disk(self.fed, "a"))
        return done

    def verify(self):
        wait_until(lambda: not on_disk(self.fed, "a"), 40, "the drain to end unaided")
        super().verify()
        self.fed.ctl("site", "resume", "a")


class Spreading(Scenario):
    steps = ("spread.recording", "copy.write", "spread.copied", "spread.switching", "reap.doomed")
    not_its_own = (*Scenario.not_its_own, "seal", "reap", "remove", "export")

    def prepare(self):
        super().prepare()
        self.files["f0000"] = contents_for(self.name, 2 * MIB)
        (self.top / "f0000").write_bytes(self.files["f0000"])
        self.fed.ctl("sync", self.top)

    def act(self):
        self.fed.ctl("policy", "set", f"/{self.name}", "spread=2", check=False)
        return self.fed.ctl("sync", f"/{self.name}", check=False).returncode == 0

    def verify(self):
        assert read_all(self.top) == self.files
        assert self.act()
        assert (len(objects(self.fed, f"/{self.name}/f0000")), read_all(self.top)) == (2, self.files)


class Packing(Scenario):
    steps = ("pack.recording", "pack.write", "seal.sync", "pack.made", "pack.switching", "pack.switched")
    not_its_own = (*Scenario.not_its_own, "reap", "remove")

    def act(self):
        self.fed.ctl("policy", "set", f"/{self.name}", "layout=packed", check=False)
        return self.fed.ctl("sync", f"/{self.name}", check=False).returncode == 0

    def verify(self):
        assert read_all(self.top) == self.files
        assert self.act()
        (pack,) = objects(self.fed, f"/{self.name}", "pack")
        assert (pack["bytes"] // 50_000, read_all(self.top)) == (len(self.files), self.files)


class Compaction(Packing):
    steps = (*Packing.steps, "reap.doomed", "remove.done")
    not_its_own = Scenario.not_its_own

    def prepare(self):
        super().prepare()
        assert super().act()

    def act(self):
        for name in list(self.files)[1:]:
            (self.top / name).unlink()
            del self.files[name]
        return self.fed.ctl("sync", f"/{self.name}", check=False).returncode == 0


class Unpacking(Compaction):
    """An update of a packed file happens or fails, and keeps what the file held as a version."""

    steps = ("pack.recording", "pack.write", "extract.switching")
    not_its_own = Packing.not_its_own

    def act(self):
        def append():
            with open(self.top / "f0000", "ab") as file:
                file.write(b"more")

        with ThreadPoolExecutor() as pool:
            work = pool.submit(rig.errno_of, append)
            while not work.done():
                self.keep_up()
        self.before = self.files["f0000"]
        self.files["f0000"] += b"" if work.result() else b"more"
        return not work.result()

    def verify(self):
        assert read_all(self.top) == self.files
        assert (
            self.files["f0000"] == self.before or (self.top / "f0000+version=2").read_bytes() == self.before
        )
        self.fed.ctl("sync", f"/{self.name}")


class Cutting(Scenario):
    steps = ("bricks.write", "move.switching")
    not_its_own = (*Packing.not_its_own, "seal", "copy", "export")
    PIXELS = rasters.noise((1, 300, 600))

    def prepare(self):
        super().prepare()
        self.scene = rasters.write_scene(self.top / "scene.tif", self.PIXELS)

    def act(self):
        self.fed.ctl(
            "policy", "set", f"/{self.name}", "layout=raster", "access=lines", "ignore=f*", check=False
        )
        return self.fed.ctl("sync", f"/{self.name}", check=False).returncode == 0

    def verify(self):
        assert self.act()
        assert rasters.bricks_of(self.fed, self.scene)
        assert rasters.pixels_of(rasters.view(self.scene, "scale=1")).tobytes() == self.PIXELS.tobytes()


class Job(Scenario):
    steps = ("task.starting", "task.finished", "job.taking")
    not_its_own = (*Scenario.not_its_own, "seal", "reap", "remove")

    def act(self):
        self.job = self.fed.ctl("job", "run", "--app", "wc", "--detach", f"/{self.name}").stdout.strip()
        while not self.fed.ctl("job", "show", self.job, check=False).stdout.startswith(
            f"job {self.job}, done"
        ):
            self.keep_up()
        return True

    def verify(self):
        counts = [(data.count(b"\n"), len(data.split()), len(data)) for data in self.files.values()]
        assert self.fed.ctl("job", "result", self.job).stdout.split() == [
            str(sum(each)) for each in zip(*counts, strict=True)
        ]


class Commit(Scenario):
    """What was acknowledged is there, and what was not is there whole or not at all."""

    steps = (
        "journal.append",
        "store.write",
        "batch.sending",
        "commit.applied",
        "commit.done",
        "batch.answered",
    )
    not_its_own = ("seal", "reap", "remove")

    def prepare(self):
        self.round += 1
        self.name = f"d{self.round}"
        self.top = make_directory(self.mount, self.name)
        self.files = {}

    def act(self):
        def write(name):
            (self.top / "next").write_bytes(contents_for(name))
            (self.top / "next").rename(self.top / name)
            self.files[name] = contents_for(name)

        # In a thread, since a call waits for a manager that has died.
        with ThreadPoolExecutor() as pool:
            work = pool.submit(
                lambda: [*(rig.errno_of(write, name) for name in "xyz"), rig.errno_of(self.sync_names)]
            )
            while not work.done():
                self.keep_up()
        return not any(work.result())

    def sync_names(self):
        with rig.opened(self.top, os.O_RDONLY) as fd:
            os.fsync(fd)

    def verify(self):
        self.fed.ctl("sync", f"/{self.name}")
        found = read_all(self.top)
        found.pop("next", None)
        assert self.files.items() <= found.items() <= {name: contents_for(name) for name in "xyz"}.items()


class Replay(Scenario):
    steps = ("replay.read", "store.write", "commit.applied", "batch.answered", "replay.sent", "replay.done")
    not_its_own = Commit.not_its_own
    options = f"access=agent,{UNHURRIED},timeout=3"

    def prepare(self):
        self.round += 1
        self.name = f"d{self.round}"
        self.top = make_directory(self.mount, self.name)
        self.files = fill(self.top, 3)
        # Applied twice, these would swap the files back.
        for old, new in (("f0000", "spare"), ("f0001", "f0000"), ("spare", "f0001")):
            (self.top / old).rename(self.top / new)
            self.files[new] = self.files.pop(old)
        crash(self.mount)

    def act(self):
        try:
            self.mount = self.fed.mount(options=self.options)
        except AssertionError:
            return False
        return True

    def verify(self):
        super().verify()
        assert not (self.mount.path / "lost+found").exists()


class Overflow(Scenario):
    """What was synced before the site filled up is there, wherever the file goes on."""

    steps = ("split.copied", "split.recorded")
    not_its_own = (*Commit.not_its_own, "batch", "journal", "store")
    options = "timeout=2"
    HEAD, HOLE, TAIL = (
        contents_for("head", 100_000),
        contents_for("hole", 200_000),
        contents_for("tail", 100_000),
    )

    def start(self):
        mount_tmpfs(self.fed.site_root("a"), 8 * MIB)
        return self.fed.up()

    def prepare(self):
        super().prepare()
        with rig.opened(self.top / "f0000") as fd:
            os.pwrite(fd, self.HEAD, 0)
            os.pwrite(fd, self.TAIL, 300_000)
            os.fsync(fd)
        rig.errno_of((self.fed.site_root("a") / "filler").write_bytes, bytes(8 * MIB))

    def act(self):
        def fill_in():
            with rig.opened(self.top / "f0000") as fd:
                os.pwrite(fd, self.HOLE, 100_000)

        self.done = rig.errno_of(fill_in) == 0
        return self.done

    def verify(self):
        (self.fed.site_root("a") / "filler").unlink()
        data = (self.top / "f0000").read_bytes()
        assert (data[:100_000], data[300_000:]) == (self.HEAD, self.TAIL)
        assert data[100_000:300_000] == self.HOLE or not self.done
        wait_until(lambda: sites(self.fed)["a"]["state"] == "up", what="room on a")


def traced_steps(scenario):
    trace = scenario.fed.faults / "trace"
    scenario.prepare()
    trace.touch()
    assert scenario.act()
    steps = list(dict.fromkeys(trace.read_text().split()))
    trace.unlink()
    scenario.verify()
    return steps


@pytest.mark.parametrize("fault", ["crash", "error"])
@pytest.mark.parametrize(
    "kind",
    [
        Migration,
        Replication,
        Drain,
        Spreading,
        Packing,
        Compaction,
        Unpacking,
        Cutting,
        Job,
        Commit,
        Replay,
        pytest.param(Overflow, marks=pytest.mark.root),
    ],
)
def test_a_fault_at_any_step_loses_nothing(kind, fault):
    with rig.Federation(faults=True) as fed:
        fed.disturbed = True
        scenario = kind(fed)
        steps = traced_steps(scenario)
        assert set(kind.steps) <= set(steps)
        for step in kind.steps if fed.quick else steps:
            # Any background work may sync the catalog, so that step has tests of its own.
            if step.split(".")[0] in (*kind.not_its_own, "catalog"):
                continue
            print("fault at", step)
            scenario.prepare()
            (armed := fed.faults / f"{step}.{fault}").touch()
            scenario.act()
            wait_until(lambda armed=armed: not armed.exists(), what=f"{step} to be reached")
            scenario.revive()
            scenario.verify()
        fed.ctl("sync")
        assert fed.json("scrub")["damaged"] == 0
        fed.ctl("fsck")
