"""Real federations and mounts for tests, and their unconditional clean-up.

Each test process keeps everything in one scratch directory. A process counts as the rig's own only if a
pid file below that directory names it and its environment names the directory, so a recycled pid is
never signalled. Run as a program, this file is the watchdog.

ATLAS_BIN is the directory of the programs. ATLAS_TIME_SCALE multiplies every timeout, for slow machines.
ATLAS_NFS_EXPORTS is the root of what an NFSv4 server on 127.0.0.1 exports, and puts the sites there.
"""

import contextlib
import ctypes
import functools
import json
import os
import pickle
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
BIN = Path(os.environ.get("ATLAS_BIN", CHECKOUT / "build/bin")).resolve()
SANITIZED = BIN.parent.name in ("sanitize", "thread")
IS_ROOT = os.geteuid() == 0
TIME_SCALE = float(os.environ.get("ATLAS_TIME_SCALE", "1"))
NFS_EXPORTS = Path(os.environ["ATLAS_NFS_EXPORTS"]) if "ATLAS_NFS_EXPORTS" in os.environ else None
# The sanitizer cannot see the synchronisation inside gRPC, and would report races there.
os.environ["TSAN_OPTIONS"] = "ignore_noninstrumented_modules=1:report_thread_leaks=0:atexit_sleep_ms=0"

# The mount options that select each way from a mount to a site.
DATA_PATHS = {"passthrough": "", "nopassthrough": "nopassthrough", "agent": "access=agent"}

# Mount options that keep changes in the journal until something asks for them.
UNHURRIED = "batch_ms=3600000"

COMMAND_TIMEOUT_S = 60
EXIT_TIMEOUT_S = 15
LOG_TAIL_LINES = 60

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10

libc = ctypes.CDLL(None, use_errno=True)


def wait_until(predicate, timeout=10, what="the condition"):
    """Returns the first true result of `predicate`, or fails after `timeout` seconds."""
    timeout *= TIME_SCALE
    deadline = time.monotonic() + timeout
    while not (result := predicate()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s for {what}")
        time.sleep(0.01)
    return result


def run(*command, check=True, timeout=COMMAND_TIMEOUT_S, text=True, **options):
    """Runs a command and captures its output. With `check`, a failure shows that output."""
    command = [str(word) for word in command]
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    if text:
        options.update(encoding="utf-8", errors="surrogateescape")
    timeout = timeout and timeout * TIME_SCALE
    result = subprocess.run(command, capture_output=True, timeout=timeout, check=False, **options)
    if check and result.returncode != 0:
        raise AssertionError(
            f"{shlex.join(command)} exited with {result.returncode}\n{result.stdout[-2000:]}\n{result.stderr}"
        )
    return result


def check_libc(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def renameat2(old, new, flags):
    at_fdcwd = -100
    check_libc(libc.renameat2(at_fdcwd, os.fsencode(old), at_fdcwd, os.fsencode(new), flags))


def fallocate(fd, mode, offset, length):
    check_libc(libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    """A descriptor that is closed when the block ends."""
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def errno_of(function, *args, **options):
    """Returns the errno that a call fails with, or 0 if it succeeds."""
    try:
        function(*args, **options)
    except OSError as error:
        return error.errno
    return 0


def in_processes(*functions):
    """Calls each function in a child process, all at once. Returns their results or raises their error."""
    children = []
    for function in functions:
        reader, writer = os.pipe()
        if (pid := os.fork()) == 0:
            try:
                try:
                    outcome = (function(), None)
                except Exception as error:
                    outcome = (None, error)
                with open(writer, "wb") as pipe:
                    pickle.dump(outcome, pipe)
            finally:
                os._exit(0)
        os.close(writer)
        children.append((pid, reader))

    replies = []
    try:
        for _, reader in children:
            with open(reader, "rb") as pipe:
                replies.append(pipe.read())
    finally:
        for pid, _ in children:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    outcomes = [pickle.loads(reply) if reply else (None, AssertionError("a child died")) for reply in replies]
    for _, error in outcomes:
        if error:
            raise error
    return [result for result, _ in outcomes]


def as_user(uid, function, *args, groups=()):
    """Calls `function` in a child process whose user and primary group are `uid`."""

    def call():
        os.setgroups(groups)
        os.setgid(uid)
        os.setuid(uid)
        return function(*args)

    return in_processes(call)[0]


def is_running(pid):
    """Whether the process has a thread left. One that has exited and waits to be reaped has none."""
    try:
        pidfd = os.pidfd_open(pid)
    except ProcessLookupError:
        return False
    try:
        poller = select.poll()
        poller.register(pidfd, select.POLLIN)
        return not poller.poll(0)
    finally:
        os.close(pidfd)


def own_pids(directory):
    """The live processes that the federation in `directory` started."""
    pids = []
    for pid_file in [*directory.glob("run/*.pid"), *directory.glob("fed/run/*.pid")]:
        with contextlib.suppress(OSError, ValueError):
            pid = int(pid_file.read_text())
            if os.fsencode(directory) in Path(f"/proc/{pid}/environ").read_bytes():
                pids.append(pid)
    return pids


def signal_all(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def mounts_below(directory):
    """Mount points, deepest first. Found without touching them, since a stuck one would block."""
    lines = Path("/proc/self/mounts").read_bytes().splitlines()
    points = [Path(os.fsdecode(line.split()[1].replace(b"\\040", b" "))) for line in lines]
    return sorted((point for point in points if point.is_relative_to(directory)), reverse=True)


def mount_nfs(directory, point, options=""):
    """Mounts `directory`, which is below NFS_EXPORTS, from the server."""
    source = f"127.0.0.1:/{directory.relative_to(NFS_EXPORTS)}"
    point.mkdir(exist_ok=True)
    options = f"vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1,{options}"
    run("mount", "--internal-only", "-t", "nfs4", "-o", options, source, point)


def abort(directory, also=()):
    """Kills a federation's processes and detaches its mounts, which fails every call stuck in them."""
    pids = [*own_pids(directory), *also]
    signal_all(pids, signal.SIGKILL)
    detach = ["umount", "--no-canonicalize", "--force", "--lazy"] if IS_ROOT else ["fusermount3", "-uz"]
    for point in mounts_below(directory):
        run(*detach, point, check=False)
    wait_until(lambda: not any(map(is_running, pids)), EXIT_TIMEOUT_S, "killed processes to exit")


@functools.cache
def postgres():
    """This test process's server."""
    from postgres import Postgres  # The watchdog runs this file without the path that finds it.

    return Postgres(
        Federation.scratch / "postgres",
        "fsync=off",
        "shared_buffers=32MB",
        "autovacuum_naptime=5",
        "log_line_prefix=%a %d %e ",
    )


def refused_statements(url):
    """Errors of syntax, type or range, but for a table that is missing before a catalog has been brought."""
    database = re.search(r"/(\w+)\?", url)[1]
    log = (postgres().directory / "log").read_text(errors="replace")
    return re.findall(rf"^atlas-mdm {database} (?!42P01)(?:22|42)\w+ .*", log, re.MULTILINE)


class Mount:
    """One running `atlasfs`: `path` is its mount point, `cache` its journal and cache."""

    def __init__(self, path, cache, pid):
        self.path = path
        self.cache = cache
        self.pid = pid

    def is_mounted(self):
        return self.path in mounts_below(self.path)

    def unmount(self):
        """Unmounts, and waits until the process has exited."""
        run(*(["umount", "--no-canonicalize"] if IS_ROOT else ["fusermount3", "-u"]), self.path)
        wait_until(lambda: not is_running(self.pid), EXIT_TIMEOUT_S, f"the process of {self.path} to exit")


class Federation:
    """A federation in a temporary directory, `dir`. `path` is what `atlasctl up` makes in it.

    As a context manager it is closed at the end of the block. Nothing runs before `up()`.
    Closing fails if it takes force, unless `disturbed` is set, as sending SIGKILL or SIGSTOP to one of the
    federation's processes does.
    """

    scratch = None
    sites_on_nfs = False
    own_network = False
    on_postgres = False
    quick = False
    live = set()  # noqa: RUF012

    def __init__(self, sites=("a", "b", "c"), faults=False, catalog=None):
        """With `faults`, the programs have fault points (base/fault.h), which are set in `self.faults`."""
        self.catalog = catalog or (postgres().new_database() if self.on_postgres else "sqlite")
        self.bin = BIN.parent / "faults/bin" if faults else BIN
        self.dir = Path(tempfile.mkdtemp(prefix="f", dir=self.scratch)).resolve()
        self.dir.chmod(0o755)
        self.path = self.dir / "fed"
        self.sites = list(sites)
        self.mounts = []
        self.children = []
        self.disturbed = False
        self.is_quiet = False
        self.exported = NFS_EXPORTS / self.dir.name if self.sites_on_nfs else None
        if self.exported:
            self.exported.mkdir()
            # Forcing a mount off fails the calls of all mounts that share its cache.
            mount_nfs(self.exported, self.dir / "sites", "nosharecache")
        for directory in [self.dir / "run", self.dir / "log", *map(self.site_root, sites)]:
            directory.mkdir(parents=True)

        # GCC's UBSan ignores log_path beside ASan, so it aborts, and ASan logs the abort with its stack.
        reports = f"log_path={self.dir}/sanitizer:log_exe_name=1"
        self.env = {name: value for name, value in os.environ.items() if name != "ATLAS_FEDERATION"} | {
            "ASAN_OPTIONS": f"{reports}:detect_leaks=1:handle_abort=1",
            "UBSAN_OPTIONS": f"{reports}:print_stacktrace=1:abort_on_error=1",
            "TSAN_OPTIONS": f"{reports}:{os.environ['TSAN_OPTIONS']}",
            "G_DEBUG": "fatal-criticals",
        }
        self.faults = self.dir / "faults"
        if faults:
            self.faults.mkdir()
            self.env["ATLAS_FAULTS"] = str(self.faults)
        if SANITIZED:
            self.env["G_SLICE"] = "always-malloc"
        self.live.add(self)

    def advance(self, seconds):
        """Moves the clock of the manager's workers on, and waits for every step that falls due on the way."""
        assert "ATLAS_FAULTS" in self.env, "mark the test as `stepped`"
        draft = self.faults / "workers.advance"
        draft.write_text(str(int(seconds * 1e6)))
        command = draft.rename(self.faults / "workers.advance.do")
        wait_until(lambda: not command.exists(), 120, "the workers' steps")

    def __enter__(self):
        return self

    def __exit__(self, _type, error, _traceback):
        if error:
            error.add_note(self.logs())
            self.disturbed = True
        self.close()

    def site_root(self, name):
        return self.dir / "sites" / name

    def pid(self, name):
        """The process id of "mdm" or "site-NAME"."""
        return int((self.path / "run" / f"{name}.pid").read_text())

    def run(self, program, *args, **options):
        """Runs one of the project's programs to its end, with the options of `rig.run`."""
        options.setdefault("cwd", self.dir)
        options["env"] = self.env | options.get("env", {})
        return run(self.bin / program, *args, **options)

    def spawn(self, program, *args, **popen):
        """Starts one of the project's programs in the background, logged and cleaned up with the rest."""
        name = f"{program}-{len(self.children)}"
        with open(self.dir / "log" / f"{name}.log", "wb") as log:
            child = subprocess.Popen(
                [self.bin / program, *map(str, args)],
                cwd=self.dir,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **popen,
            )
        (self.dir / "run" / f"{name}.pid").write_text(str(child.pid))
        self.children.append(child)
        return child

    def ctl(self, *args, **options):
        return self.run("atlasctl", "-f", self.path, *args, **options)

    def json(self, *args):
        return json.loads(self.ctl("--json", *args).stdout)

    def up(self, *args):
        """Creates the federation, or starts whichever of its processes are not running."""
        sites = [word for name in self.sites for word in ("--site", f"{name}={self.site_root(name)}")]
        catalog = [] if self.catalog == "sqlite" else ["--catalog", self.catalog]
        self.run("atlasctl", "up", self.path, *sites, *catalog, *args)
        return self

    def down(self):
        self.run("atlasctl", "down", self.path)

    def kill(self, name):
        """Crashes "mdm" or "site-NAME"."""
        pid = self.pid(name)
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not is_running(pid), EXIT_TIMEOUT_S, f"{name} to die")

    def mount(self, name="mnt", options="", source=None, **popen):
        """Mounts at `dir/name`. A name that was mounted before gets its old cache back."""
        if UNHURRIED in options and not self.is_quiet:
            # Backups and the manager's rounds ask every mount for its changes, at a moment of their own.
            self.ctl("config", "backup_every=0", "check_every=0")
            self.is_quiet = True
        path, cache = self.dir / name, self.dir / "cache" / name
        pid_file = self.dir / "run" / f"{name}.pid"
        with contextlib.suppress(FileExistsError):
            os.mkdir(path)
        cache.parent.mkdir(exist_ok=True)
        options = ",".join(filter(None, [f"cache={cache}", f"pidfile={pid_file}", options]))
        self.run("atlasfs", source or self.path, path, "-o", options, **popen)
        self.mounts.append(Mount(path, cache, int(pid_file.read_text())))
        return self.mounts[-1]

    def logs(self):
        """The end of every log, and all sanitizer reports."""
        parts = []
        for pattern in ("fed/log/*", "log/*", "cache/*/*.log"):
            for log in sorted(self.dir.glob(pattern)):
                tail = log.read_text(errors="replace").splitlines()[-LOG_TAIL_LINES:]
                parts += [f"==> {log.relative_to(self.dir)} <==", *tail]
        return "\n".join([*parts, self.sanitizer_reports()])

    def sanitizer_reports(self):
        reports = sorted(self.dir.glob("sanitizer.*"))
        return "".join(f"==> {report.name} <==\n{report.read_text(errors='replace')}" for report in reports)

    def stop_in_order(self):
        """Lets every process exit by itself, since only then does it look for leaks."""
        pids = own_pids(self.dir)
        # SIGCONT would cancel the SIGSTOP that an exiting process's leak check sends itself and waits for.
        signal_all(pids if self.disturbed else [], signal.SIGCONT)
        for mount in reversed(self.mounts):
            if mount.is_mounted():
                mount.unmount()
        for child in self.children:
            child.terminate()
        if self.path.exists():
            self.down()
        wait_until(lambda: not any(map(is_running, pids)), EXIT_TIMEOUT_S, "the daemons to exit")

    def close(self):
        """Ends and removes everything, whatever state it is in. Fails if a sanitizer reported."""
        if self not in self.live:
            return
        complaints = []
        try:
            self.stop_in_order()
        except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
            print(f"ending {self.dir} by force: {error}", file=sys.stderr)
            if not self.disturbed:
                complaints.append(f"the federation had to be ended by force: {error}\n{self.logs()}")
        finally:
            self.live.remove(self)
            abort(self.dir)
            for child in self.children:
                child.kill()
                child.wait()
            if reports := self.sanitizer_reports():
                complaints.append(f"a sanitizer reported:\n{reports}")
            if self.catalog != "sqlite" and (refused := refused_statements(self.catalog)):
                complaints.append(f"PostgreSQL refused a statement: {refused}")
            for directory in filter(None, [self.dir, self.exported]):
                shutil.rmtree(directory, ignore_errors=True)
        if complaints:
            raise AssertionError("\n".join(complaints))


def note_disturbance(event, args):
    """An audit hook, so that it sees a signal however the test sends it."""
    if event == "os.kill" and args[1] in (signal.SIGKILL, signal.SIGSTOP):
        for federation in list(Federation.live):
            federation.disturbed |= args[0] in own_pids(federation.dir)


class Watchdog:
    """Ends a test that overruns, and cleans up after a test process that dies.

    It is a process, because a thread could not run while a page fault on a stuck mount holds the GIL.
    """

    def __init__(self, scratch):
        self.process = subprocess.Popen(
            [sys.executable, __file__, scratch], stdin=subprocess.PIPE, bufsize=0, start_new_session=True
        )

    def set(self, seconds):
        """After `seconds`, this process gets SIGALRM and its federations are aborted. 0 disarms."""
        self.process.stdin.write(f"{seconds}\n".encode())

    def close(self):
        self.process.stdin.close()
        self.process.wait()


def watch(scratch):
    parent, timeout = os.getppid(), None
    while True:
        if select.select([0], [], [], timeout)[0]:
            if not (orders := os.read(0, 4096).split()):
                break
            timeout = float(orders[-1]) or None
        else:
            os.kill(parent, signal.SIGALRM)
            for directory in scratch.iterdir():
                abort(directory)
            timeout = None
    for directory in scratch.iterdir():
        abort(directory)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    watch(Path(sys.argv[1]))
