"""A federation under load, whose every machine has a disk of its own, and the faults that can be done to it.

A run has rounds. In each the workers fill new directories while faults strike one after another. Then an
audit restarts everything from its disk, reads all that is owed, and removes it.

One machine may be a field station. It has a site that dials out and the mount that writes that site's home,
each with a disk. The two lose their power together, and share one link.
"""

import collections
import contextlib
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import disks
import rig
import workers
from chaos_oracle import FORGETFUL, HOME, STATION, STATION_MACHINES, STATION_SITE, Oracle
from steps import MIB, incidents, snapshot

DISK_BYTES = 192 * MIB
FAULTS_A_ROUND = 50
PATIENCE = "timeout=3,site_timeout=1"
# The mount "near" opens the directories of these sites itself, so it cannot outlive their power.
NEAR_SITES = ("site-a", "site-b")
NEAR = "passthrough_floor=0,site.c=/nonexistent"
HUT = STATION_SITE.removeprefix("site-")
FAR_FROM_HUT = f"site.{HUT}=/nonexistent"
AT_HUT = f"home={HUT},passthrough_floor=0,site.a=/nonexistent,site.b=/nonexistent,site.c=/nonexistent"
# The options that each mount chooses from whenever it starts.
MOUNTS = {
    "near": [NEAR, NEAR, f"{NEAR},nopassthrough"],
    "far": ["access=agent"],
    "away": ["access=agent"],
    STATION: [AT_HUT, f"{AT_HUT},nopassthrough", f"{AT_HUT},batch_size=7"],
}
# Each mount runs in a group of its own, by which its packets are told apart.
GROUPS = {"near": 60001, "far": 60002, "away": 60003} | dict.fromkeys(STATION_MACHINES, 60004)
DAEMONS = ("mdm", "site-a", "site-b", "site-c")
MACHINES = (*DAEMONS, *MOUNTS, STATION_SITE)
POLICIES = {"single": "replicas=1", "double": "replicas=2", "spread": "spread=2"}
WEIGHTS = {"kill": 26, "pause": 16, "cut_off": 15, "starve": 15, "drop_writes": 14, "cut_power": 14}
WEIGHTS |= {"flap": 6, "outage": 8}
# How often each of MACHINES is struck, where not equally.
TARGETS = {
    "cut_power": [8, 1, 1, 6, 1, 1, 1, 2, 0],
    "drop_writes": [2, 3, 3, 3, 1, 1, 1, 1, 1],
    "starve": [2, 3, 3, 3, 1, 1, 1, 1, 1],
    "flap": [name == STATION for name in MACHINES],
}
# What may happen during an outage of the station's link.
WHILE_CUT_OFF = [
    *[("cut_power", STATION)] * 3,
    *[(kind, STATION) for kind in ("kill", "unmount")],
    ("kill", STATION_SITE),
    ("kill", "mdm"),
    ("cut_power", "mdm"),
]
# The workers whose pieces of work are short.
WRITERS = ("creator", "overwriter", "mapper", "appender")


def schedule(seed, kinds):
    """Endless faults, each a kind and its machines. Power fails mostly on one, and else on any subset."""
    rng = random.Random(seed)
    while True:
        (kind,) = rng.choices(kinds, [WEIGHTS[kind] for kind in kinds])
        if kind == "cut_power" and rng.random() < 0.2:
            yield kind, rng.sample(MACHINES, rng.randint(2, len(MACHINES)))
        else:
            yield kind, rng.choices(MACHINES, TARGETS.get(kind))


class Chaos:
    def __init__(self, fed, seed, kinds=workers.KINDS, migrations=True, station_kinds=()):
        """There is a station only if it has workers."""
        self.fed, self.seed, self.migrations = fed, seed, migrations
        self.rng = random.Random(seed)
        self.done = collections.Counter()
        self.has_station = bool(station_kinds)
        self.names = [name for name in MACHINES if self.has_station or name not in STATION_MACHINES]
        self.jobs = [
            (mount, kind) for mount in MOUNTS for kind in (station_kinds if mount == STATION else kinds)
        ]
        self.mounts, self.workers, self.directories = {}, {}, {}
        self.lives = self.rounds = self.faults = 0
        self.findings = []
        self.maybe_damaged = set()  # In any round.
        # The machines whose process may be dead: a fault killed it, or its disk failed and it may give up.
        self.excused = set(MACHINES)
        self.stopping = threading.Event()
        self.admin = None
        fed.disturbed = True

    def __enter__(self):
        self.machines = disks.Machines(self.fed, self.names, DISK_BYTES)
        for name in set(MOUNTS) & set(self.names):
            (log := self.fed.dir / "log" / f"{name}.log").touch()
            (self.machines[name].point / "atlasfs.log").symlink_to(log)
            self.machines[name].sync()
        if self.has_station:
            self.found_station()
        self.revive()
        for name, policy in POLICIES.items():
            (self.mounts["near"].path / name).mkdir()
            self.fed.ctl("policy", "set", f"/{name}", policy)
        self.fed.ctl("config", "repair_after=1s", "collect_after=5s", "backup_every=5s")
        status = self.fed.json("status")
        self.ports = {
            f"site-{site['name']}": [site["address"], site["data_address"]] for site in status["sites"]
        }
        self.ports["mdm"] = [status["manager"]]
        self.start_round()
        return self

    def __exit__(self, *_):
        self.stop_work()

    def found_station(self):
        self.machines.boot()
        self.fed.ctl("invite", "--role", "site", HUT, "-o", self.fed.dir / "hut.conf")
        self.start_station_agent()
        self.await_station_site()
        founder = self.fed.mount("founder")
        (founder.path / HOME).mkdir()
        founder.unmount()
        self.fed.ctl("policy", "set", f"/{HOME}", f"home={HUT}", "replicas=2")

    def start_station_agent(self):
        files = ["--join", self.fed.dir / "hut.conf", "--pidfile", self.fed.path / f"run/{STATION_SITE}.pid"]
        root = self.fed.site_root(HUT)
        self.fed.spawn("atlas-site", *files, "--root", root, "--dial-out", group=GROUPS[STATION_SITE])
        rig.wait_until(lambda: self.machines.pids(STATION_SITE), 60, "the station's agent to start")

    def await_station_site(self, state="up"):
        def has_state():
            time.sleep(0.05)
            return any(
                (site["name"], site["state"]) == (HUT, state) for site in self.fed.json("status")["sites"]
            )

        rig.wait_until(has_state, 90, f"site {HUT} to be {state}")

    def start_round(self):
        self.rounds += 1
        self.log = workers.Log(self.fed.dir / f"round-{self.rounds}.events", "chaos")
        self.log.path.touch()
        shared = f"{self.rng.choice(['single', 'double'])}/{self.rounds}-logs"
        self.logs = {
            mount: f"{HOME}/{self.rounds}-logs" if mount == STATION else shared for mount, _ in self.jobs
        }
        for mount, kind in self.jobs:
            policy = "spread" if kind == "holder" else self.rng.choice(["single", "double"])
            # A reader reads the directories beside its own.
            at_home = mount == STATION or (self.has_station and (mount, kind) == ("far", "reader"))
            self.directories[mount, kind] = f"{HOME if at_home else policy}/{self.rounds}-{mount}-{kind}"
        for directory in self.list_directories():
            self.writable(directory).mkdir()
        for directory, name in itertools.product(set(self.logs.values()), workers.SHARED_LOGS):
            with rig.opened(self.writable(directory) / name) as fd:
                os.fsync(fd)
        self.stopping.clear()
        self.revive()
        self.admin = threading.Thread(target=self.administer)
        self.admin.start()

    def list_directories(self):
        return sorted({*self.logs.values(), *self.directories.values()})

    def writable(self, directory):
        return self.mounts[STATION if directory.startswith(HOME) else "near"].path / directory

    def stop_workers(self, *mounts):
        theirs = [worker for (mount, _), worker in self.workers.items() if mount in mounts]
        for worker in theirs:
            if worker.poll() is None:
                os.killpg(worker.pid, signal.SIGKILL)
        for worker in theirs:
            worker.wait()

    def stop_work(self):
        self.stopping.set()
        self.directories = {}
        self.stop_workers(*MOUNTS)
        if self.admin:
            self.admin.join()

    def find(self, finding):
        print(f"FOUND after {self.faults} faults: {finding}", flush=True)
        self.findings.append(finding)

    def revive(self):
        """Starts whatever is not running."""
        dead = {name for name in self.names if not self.machines.pids(name)}
        for name in dead - self.excused:
            self.find(f"{name} died by itself")
        self.excused -= dead
        if dead & set(DAEMONS):
            self.machines.boot()
        for name in dead:
            if not self.machines[name].is_on():
                self.machines[name].boot()
        if STATION_SITE in dead:
            self.start_station_agent()
        for name in sorted(dead & set(MOUNTS)):
            rig.wait_until(lambda name=name: self.try_mounting(name), 60, f"{name} to mount")
        for job in self.directories:
            if job not in self.workers or self.workers[job].poll() is not None:
                self.start_worker(job)

    def try_mounting(self, name):
        """Its replay may have to wait for another mount's lease, for longer than it is told to."""
        options = f"{self.rng.choice(MOUNTS[name])},{PATIENCE}"
        if self.has_station and name == "near":
            options += f",{FAR_FROM_HUT}"
        try:
            self.mounts[name] = self.fed.mount(name, options, group=GROUPS[name])
        except AssertionError as error:
            # A station waits for nobody.
            (self.find if name == STATION else print)(
                f"{name} did not mount: {str(error).strip().splitlines()[-1]}"
            )
            return False
        return True

    def start_worker(self, job):
        mount, kind = job
        self.lives += 1
        places = [self.mounts[mount].path, self.directories[job], self.logs[mount], self.log.path]
        command = [sys.executable, "-S", workers.__file__, kind, *places, self.lives, self.seed]
        env = self.fed.env | {"PATH": str(self.fed.bin), "ATLAS_FEDERATION": str(self.fed.path)}
        self.workers[job] = subprocess.Popen(list(map(str, command)), env=env, process_group=0)
        (self.fed.dir / "run" / f"{mount}-{kind}.pid").write_text(str(self.workers[job].pid))

    def administer(self):
        rng, directories = random.Random(f"{self.seed} {self.rounds}"), self.list_directories()
        while self.migrations and not self.stopping.wait(0.15):
            move = [
                "migrate",
                f"/{rng.choice(directories)}",
                "--to",
                rng.choice(self.fed.sites),
                "--wait",
                "1",
            ]
            command = rng.choice([move] * 20 + [["scrub"], ["fsck", "--repair"], ["rebalance"], ["sync"]])
            if (
                not self.log.lull.exists()
                and self.fed.ctl(*command, check=False, timeout=None).returncode == 0
            ):
                self.done[command[0]] += 1

    def linger(self):
        """Mostly a moment; now and then until a site counts as silent, or a lease has lapsed."""
        time.sleep(self.rng.choices([0.1, 0.4, 1.5, 5, 12], [60, 30, 8, 1.5, 0.5])[0])

    def kill(self, name):
        self.excused.add(name)
        rig.signal_all(pids := self.machines.pids(name), signal.SIGKILL)
        rig.wait_until(lambda: not any(map(rig.is_running, pids)), 60, f"{name} to die")

    def pause(self, name):
        rig.signal_all(pids := self.machines.pids(name), signal.SIGSTOP)
        self.linger()
        rig.signal_all(pids, signal.SIGCONT)

    def unmount(self, name):
        self.excused.add(name)
        self.stop_workers(name)
        self.mounts[name].unmount()
        self.log("unmounted")

    @contextlib.contextmanager
    def link_down(self, name):
        """Only ever in the network namespace of this test process."""
        assert self.fed.own_network
        ports = ", ".join(address.rpartition(":")[2] for address in self.ports.get(name, ()))
        rules = (
            [f"meta skgid {GROUPS[name]}"]
            if name in GROUPS
            else [f"tcp {end} {{ {ports} }}" for end in ("sport", "dport")]
        )
        chain = "type filter hook output priority 0;" + "".join(f"{rule} drop;" for rule in rules)
        rig.run("nft", f"table inet chaos {{ chain out {{ {chain} }}; }}")
        try:
            yield
        finally:
            rig.run("nft", "delete table inet chaos")

    def cut_off(self, name):
        with self.link_down(name):
            self.linger()

    def flap(self, name):
        for _ in range(self.rng.randint(3, 8)):
            with self.link_down(name):
                time.sleep(self.rng.choice([0.05, 0.2, 0.8]))
            time.sleep(self.rng.choice([0.02, 0.1, 0.3]))

    def outage(self, *faults):
        """The station is cut off while these faults strike, and until its work has gone on after each."""
        self.done["outage"] += 1
        print(time.strftime("%T"), "the station's link goes down", flush=True)
        with self.link_down(STATION):
            self.await_station_work()
            for fault in faults:
                self.strike(*fault)
                self.await_station_work()
        print(time.strftime("%T"), "the station's link is back", flush=True)

    def await_station_work(self):
        since, jobs = time.time(), [(STATION, kind) for kind in WRITERS if (STATION, kind) in self.jobs]

        def has_gone_on():
            time.sleep(0.2)
            self.revive()
            oracle = Oracle(self.log.path)
            return oracle.station_is_unsound or all(oracle.last_done.get(job, 0) > since for job in jobs)

        rig.wait_until(has_gone_on, 60, "the station to work with no link")

    def starve(self, name):
        with self.machines[name].full():
            self.linger()

    def drop_writes(self, name):
        """Mostly another program's `sync -f` sees the error first, and sometimes the cache is then lost."""
        self.excused.add(name)
        disk = self.machines[name]
        with disk.dropping_writes():
            self.linger()
            # `sync` would also write the files' lists of extents, and ext4 gives up if that fails.
            disk.start_writeback()
            time.sleep(0.05)
        if self.rng.random() < 0.8:
            disk.sync()
        if self.rng.random() < 0.3:
            disk.drop_caches()

    def cut_power(self, *names):
        self.excused.update(names)
        theirs = [worker for (mount, _), worker in self.workers.items() if mount in names]
        self.machines.cut_power(*names, also=[worker.pid for worker in theirs if worker.poll() is None])

    def strike(self, kind, *names):
        """Does one fault to these machines, and starts again whatever it stopped."""
        if kind == "cut_power" and "near" not in names and set(names) & set(NEAR_SITES):
            names = (*names, "near")
        if kind == "cut_power" and set(names) & set(STATION_MACHINES):
            names = tuple(dict.fromkeys([*names, *STATION_MACHINES]))
        self.faults += 1
        self.done[kind] += 1
        print(self.faults, time.strftime("%T"), kind, *names, flush=True)
        self.log("fault", self.faults, kind, *names)
        getattr(self, kind)(*names)
        self.log("healed")
        self.log.lull.unlink(missing_ok=True)
        if kind == "drop_writes" and not self.machines[names[0]].takes_writes():
            self.strike("cut_power", *names)
        self.revive()
        self.log("revived")

    def run(self, count, kinds=tuple(WEIGHTS)):
        """Injects `count` faults, and returns the findings of all audits."""
        for number, (kind, names) in enumerate(itertools.islice(schedule(self.seed, kinds), count), 1):
            if kind in FORGETFUL and self.rng.random() < 0.6:
                self.log.lull.touch()
                time.sleep(0.4)
            if kind == "outage":
                self.outage(*self.rng.choices(WHILE_CUT_OFF, k=self.rng.randint(1, 3)))
            else:
                self.strike(kind, *names)
            time.sleep(self.rng.random() * 0.25)
            if number % FAULTS_A_ROUND == 0 and number < count:
                self.audit()
                self.remove_files()
                self.start_round()
        return self.audit()

    def restart_from_disks(self):
        """Afterwards no cache, of a process or of the kernel, can stand in for what a disk lacks."""
        for mount in self.mounts.values():
            mount.unmount()
        for name in self.names:
            self.kill(name)
            self.machines[name].sync()
        self.cut_power(*self.names)
        self.revive()
        if self.has_station:
            self.await_station_site()

    def audit(self):
        """Stops the work, and reads all that is owed. Returns the findings so far."""
        began = time.monotonic()
        self.stop_work()
        self.revive()
        self.restart_from_disks()
        oracle = Oracle(self.log.path)
        self.check_upkeep(oracle)
        self.checker = self.fed.mount("checker", FAR_FROM_HUT if self.has_station else "")
        for finding in oracle.check(self.checker.path):
            self.find(finding)
        if self.has_station:
            self.maybe_damaged |= oracle.maybe_damaged
            self.check_home()
        self.done["owed"] += oracle.count_owed()
        self.done["reads"] += oracle.reads
        print(f"audit of {oracle.count_owed()} writes in {time.monotonic() - began:.1f} s", flush=True)
        return self.findings

    def check_upkeep(self, oracle):
        """A file that met dropped writes may be refused until an admin accepts it. No other is damaged."""
        self.fed.ctl("sync", check=False)
        # A creator that was stopped has not renamed its file yet.
        unaccepted = {file + suffix for file in oracle.maybe_damaged for suffix in ("", ".tmp")}
        # Each run names only the first hundred.
        while (result := self.fed.ctl("scrub", check=False)).returncode:
            if not (named := {file for file in unaccepted if f"/{file}:" in result.stderr}):
                self.find(f"scrub failed:\n{result.stdout}{result.stderr}")
                break
            for file in named:
                self.fed.ctl("scrub", "--accept", f"/{file}", check=False)
            unaccepted -= named
            self.done["accepted"] += len(named)

    def check_home(self):
        """The office has just the station's tree, on replicas of its own, and with no false damage."""
        if (result := self.fed.ctl("sync", f"/{HOME}", check=False)).returncode:
            self.find(f"the home could not be synced:\n{result.stderr}")
            return
        for text in incidents(self.fed):
            # After a crash, holes are reported as a doubt. The oracle judges what such a file holds.
            if "may not have been synced before a crash" in text and "read as zeros" in text:
                continue
            if f"/{HOME}/" in text and not any(f"/{file}" in text for file in self.maybe_damaged):
                self.find(f"the manager reports: {text}")
        self.kill(STATION_SITE)
        self.await_station_site("silent")
        office = self.fed.mount("office", FAR_FROM_HUT)
        here, there = snapshot(self.writable(HOME)), snapshot(office.path / HOME)
        for file in self.maybe_damaged:
            # Accepting a damaged file gives it the time of its object, of which the station is not told.
            for tree in here, there:
                if (path := Path(file.removeprefix(f"{HOME}/"))) in tree:
                    tree[path] = tree[path][-1]
        for path in sorted(here.keys() | there.keys()):
            if here.get(path) != there.get(path):
                ours, theirs = (f"{tree.get(path)!s:.99}" for tree in (here, there))
                self.find(f"/{HOME}/{path} is {ours} at the station, and {theirs} elsewhere")
        self.done["mirrored"] += len(here)
        office.unmount()
        self.revive()
        self.await_station_site()

    def remove_files(self):
        for policy in POLICIES:
            for directory in (self.checker.path / policy).iterdir():
                shutil.rmtree(directory)
        for directory in self.writable(HOME).iterdir() if self.has_station else ():
            shutil.rmtree(directory)
        self.checker.unmount()

    def owed(self):
        return Oracle(self.log.path).count_owed()
