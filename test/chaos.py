"""A federation under load, whose every disk is a loop device, and the faults that can be done to it."""

import collections
import contextlib
import fcntl
import os
import random
import signal
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import rig
import workers
from steps import MIB

DISK_BYTES = 96 * MIB
# Stops all I/O at once, without writing out the journal, so that the image stands still while it is copied.
EXT4_SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, struct.pack("I", 2)
PATIENCE = "timeout=3,site_timeout=1"
MOUNTS = {"near": f"passthrough_floor=0,{PATIENCE}", "far": f"access=agent,{PATIENCE}"}
# Each mount runs in a group of its own, by which its packets are told apart.
GROUPS = {"near": 60001, "far": 60002}
DAEMONS = ("mdm", "site-a", "site-b", "site-c")


class Chaos:
    def __init__(self, fed, seed, migrations=True):
        self.fed, self.seed, self.migrations = fed, seed, migrations
        self.rng = random.Random(seed)
        self.done = collections.Counter()
        self.disks = {"mdm": fed.path} | {f"site-{site}": fed.site_root(site) for site in fed.sites}
        self.disks |= {name: fed.dir / "cache" / name for name in MOUNTS}
        self.jobs = [(mount, kind) for mount in MOUNTS for kind in workers.KINDS]
        self.mounts, self.workers, self.lives = {}, {}, 0
        self.stopping = threading.Event()
        self.admin = threading.Thread(target=self.administer)
        fed.disturbed = True

    def __enter__(self):
        for name, point in self.disks.items():
            point.mkdir(parents=True, exist_ok=True)
            rig.run("mkfs.ext4", "-q", "-b", "4096", "-m", "0", self.image(name), f"{DISK_BYTES // 1024}k")
            rig.run("mount", "-o", "loop", self.image(name), point)
        self.revive(work=False)
        for number, job in enumerate(self.jobs):
            (self.mounts["near"].path / "-".join(job)).mkdir()
            self.fed.ctl("policy", "set", "/" + "-".join(job), f"replicas={1 + number % 2}")
            self.log_of(job).touch()
        self.fed.ctl("config", "repair_after=1s", "collect_after=5s", "backup_every=5s")
        status = self.fed.json("status")
        self.ports = {
            f"site-{site['name']}": [site["address"], site["data_address"]] for site in status["sites"]
        }
        self.ports["mdm"] = [status["manager"]]
        self.revive()
        self.admin.start()
        return self

    def __exit__(self, *_):
        self.stop_work()

    def image(self, name):
        return self.fed.dir / f"{name}.img"

    @contextlib.contextmanager
    def disk(self, name):
        """The top directory of a disk. Were the disk unmounted, as the watchdog leaves it, that path would
        lead to the filesystem of the machine itself, which no fault may touch."""
        with rig.opened(self.disks[name], os.O_RDONLY | os.O_DIRECTORY) as fd:
            device = os.fstat(fd).st_dev
            backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
            is_own = backing.exists() and backing.read_text() == f"{self.image(name)}\n"
            assert is_own, f"the disk of {name} is not mounted"
            yield fd

    def log_of(self, job):
        return self.fed.dir / f"{'-'.join(job)}.events"

    def pid(self, name):
        return self.mounts[name].pid if name in MOUNTS else self.fed.pid(name)

    def revive(self, work=True):
        """Starts whatever is not running."""
        self.fed.up()
        for name, options in MOUNTS.items():
            if name not in self.mounts or not rig.is_running(self.pid(name)):
                rig.wait_until(
                    lambda name=name, options=options: self.try_mounting(name, options),
                    60,
                    f"{name} to mount",
                )
        for job in self.jobs if work else ():
            if job not in self.workers or self.workers[job].poll() is not None:
                self.lives += 1
                top = self.mounts[job[0]].path / "-".join(job)
                command = [
                    sys.executable,
                    workers.__file__,
                    job[1],
                    top,
                    self.log_of(job),
                    self.lives,
                    self.seed,
                ]
                self.workers[job] = subprocess.Popen(list(map(str, command)), env=self.fed.env)
                (self.fed.dir / "run" / f"{top.name}.pid").write_text(str(self.workers[job].pid))

    def try_mounting(self, name, options):
        """Its replay may have to wait for another mount's lease, for longer than it is told to."""
        try:
            self.mounts[name] = self.fed.mount(name, options, group=GROUPS[name])
        except AssertionError as error:
            print(error)
            return False
        return True

    def administer(self):
        rng = random.Random(self.seed)
        while self.migrations and not self.stopping.is_set():
            move = [
                "migrate",
                "/" + "-".join(rng.choice(self.jobs)),
                "--to",
                rng.choice(self.fed.sites),
                "--wait",
                "1",
            ]
            command = rng.choice([move] * 12 + [["scrub"], ["fsck", "--repair"], ["rebalance"], ["sync"]])
            if self.fed.ctl(*command, check=False, timeout=None).returncode == 0:
                self.done[command[0]] += 1
            time.sleep(0.05)

    def linger(self):
        """Mostly a moment; now and then until a site counts as silent, or a lease has lapsed."""
        time.sleep(self.rng.choices([0.1, 0.4, 1.5, 5, 12], [60, 30, 8, 1.5, 0.5])[0])

    def kill(self, name):
        pid = self.pid(name)
        os.kill(pid, signal.SIGKILL)
        rig.wait_until(lambda: not rig.is_running(pid), 60, f"{name} to die")

    def pause(self, name):
        os.kill(pid := self.pid(name), signal.SIGSTOP)
        self.linger()
        os.kill(pid, signal.SIGCONT)

    def cut_off(self, name):
        """Only ever in the network namespace of this test process."""
        assert self.fed.own_network
        ports = ", ".join(address.rpartition(":")[2] for address in self.ports.get(name, ()))
        rules = (
            [f"meta skgid {GROUPS[name]}"]
            if name in MOUNTS
            else [f"tcp {end} {{ {ports} }}" for end in ("sport", "dport")]
        )
        chain = "type filter hook output priority 0;" + "".join(f"{rule} drop;" for rule in rules)
        rig.run("nft", f"table inet chaos {{ chain out {{ {chain} }}; }}")
        try:
            self.linger()
        finally:
            rig.run("nft", "delete table inet chaos")

    def starve(self, name):
        with self.disk(name) as top, rig.opened(f"/proc/self/fd/{top}/filler") as fd:
            size, step = 0, DISK_BYTES
            while step >= workers.BLOCK:
                if rig.errno_of(rig.fallocate, fd, 0, size, step):
                    step //= 2
                else:
                    size += step
        self.linger()
        (self.disks[name] / "filler").unlink()

    def cut_power(self, _name=None):
        """Everything stops at once, and starts again from copies of what had reached the disks."""
        pids = [self.pid(name) for name in (*DAEMONS, *MOUNTS)]
        rig.signal_all([worker.pid for worker in self.workers.values()] + pids, signal.SIGSTOP)
        for name in self.disks:
            with self.disk(name) as fd:
                fcntl.ioctl(fd, EXT4_SHUTDOWN, NO_LOG_FLUSH)
            rig.run("cp", "--sparse=always", self.image(name), self.image("copy-" + name))
        for worker in self.workers.values():
            worker.kill()
        rig.abort(self.fed.dir, also=pids)
        for job, worker in self.workers.items():
            worker.wait()
            with open(self.log_of(job), "a") as log:
                log.write("power\n")
        for name, point in self.disks.items():
            self.image("copy-" + name).replace(self.image(name))
            rig.run("mount", "-o", "loop", self.image(name), point)

    def inject(self, count):
        faults = {self.kill: 36, self.pause: 22, self.cut_off: 20, self.starve: 20, self.cut_power: 2}
        for number in range(count):
            (fault,) = self.rng.choices(list(faults), list(faults.values()))
            name = self.rng.choice([*DAEMONS, *MOUNTS])
            print(number, time.strftime("%T"), fault.__name__, name, flush=True)
            fault(name)
            self.done[fault.__name__] += 1
            self.revive()
            time.sleep(self.rng.random() * 0.3)

    def stop_work(self):
        self.stopping.set()
        for worker in self.workers.values():
            worker.kill()
        for worker in self.workers.values():
            worker.wait()
        with contextlib.suppress(RuntimeError):
            self.admin.join()

    def losses(self):
        """Stops the work, and reads through a new mount all that is owed."""
        self.stop_work()
        self.revive(work=False)
        deadline = time.monotonic() + 20
        while self.fed.ctl("sync", check=False).returncode and time.monotonic() < deadline:
            time.sleep(1)
        top = self.fed.mount("checker").path
        results = [workers.check(top / "-".join(job), self.log_of(job)) for job in self.jobs]
        self.done["owed"] = sum(owed for owed, _ in results)
        return [loss for _, losses in results for loss in losses]

    def owed(self):
        return sum(
            len(numbers) for job in self.jobs for numbers in workers.read_log(self.log_of(job))[1].values()
        )
