"""Fixtures over rig.py. `--plain` runs the filesystem tests on a local directory, to prove them right."""

import contextlib
import os
import signal
import sys
import tempfile
import zlib
from pathlib import Path

import pytest

import disks
import rig
from steps import UNHURRIED, Holder, incidents

TIMEOUT_S = 400
SECONDS_A_FAULT = 5
MIXES = ["passthrough+agent", "agent+nopassthrough", "nopassthrough+passthrough"]
# The parameters that repeat a case, where the others make a new one.
REPEATS = {"access", "data_path", "two_mounts", "seed"}
CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000
WATCHDOG = pytest.StashKey()
OVERRUN = pytest.StashKey()

# Tests, by a part of their names, that need what NFS cannot do.
BEYOND_NFS = {
    "-keep-size]": "NFS cannot reserve space beyond a file's end",
    "test_zeroed_range_can_extend_a_file": "NFS has no FALLOC_FL_ZERO_RANGE",
    "test_an_outage_never_looks_like_deletion": "renames a site's directory out of the NFS mount",
}


def pytest_addoption(parser):
    parser.addoption("--plain", action="store_true", help="use a local directory in place of a mount")
    parser.addoption("--postgres", action="store_true", help="keep every catalog in PostgreSQL")
    parser.addoption("--local-sites", action="store_true", help="keep sites off NFS under `make test-nfs`")
    parser.addoption("--quick", action="store_true", help="run each case on one data path, with one seed")
    parser.addoption("--sample", type=int, default=1, help="run about one test in this many")
    parser.addoption("--turn", type=int, default=0, help="which sample: N turns in a row cover --sample N")
    parser.addoption("--faults", type=int, default=0, help="a full chaos test, with this many faults")
    parser.addoption("--seed", type=int, default=1, help="the chaos test's seed")


def isolate():
    """A loopback of its own, so that no other test process takes the ports of a federation that is down. And
    mounts of its own: one that another process copies into a new namespace outlives its unmounting."""
    if rig.IS_ROOT and not rig.NFS_EXPORTS and rig.libc.unshare(CLONE_NEWNET | CLONE_NEWNS) == 0:
        rig.run("mount", "--make-rslave", "/")
        rig.run("ip", "link", "set", "lo", "up")
        rig.Federation.own_network = True


def pytest_sessionstart(session):
    isolate()
    # pytest's own temporary directories are closed to other users, whom the permission tests become.
    scratch = Path(tempfile.mkdtemp(prefix="atlasfs-test-")).resolve()
    scratch.chmod(0o755)
    os.umask(0o022)
    rig.Federation.scratch = scratch
    rig.Federation.sites_on_nfs = bool(rig.NFS_EXPORTS) and not session.config.getoption("local_sites")
    rig.Federation.on_postgres = session.config.getoption("postgres")
    rig.Federation.quick = session.config.getoption("quick")
    sys.addaudithook(rig.note_disturbance)
    session.config.stash[WATCHDOG] = watchdog = rig.Watchdog(scratch)
    session.config.add_cleanup(watchdog.close)


def pytest_generate_tests(metafunc):
    if "data_path" in metafunc.fixturenames:
        paths = ["plain"] if metafunc.config.getoption("plain") else list(rig.DATA_PATHS)
        if rig.NFS_EXPORTS:
            # The guest's kernel has no passthrough, so the default options take this path already.
            paths = [path for path in paths if path != "nopassthrough"]
        if metafunc.module.__name__.startswith("test_posix") and paths != ["plain"]:
            paths += ["packed", "home"]
        metafunc.parametrize("data_path", paths, indirect=True, scope="module")


def repetitions(items):
    """All runs of each case but one, which differs from case to case. Those on a shared mount cost little."""
    cases = {}
    for item in items:
        if hasattr(item, "callspec") and "root" not in item.fixturenames:
            others = [id(value) for name, value in item.callspec.params.items() if name not in REPEATS]
            cases.setdefault((item.function, *others), []).append(item)
    for runs in cases.values():
        runs.sort(key=lambda item: item.nodeid)
        del runs[zlib.crc32(runs[0].nodeid.encode()) % len(runs)]
    return {item for runs in cases.values() for item in runs}


def shares_fixture(item):
    fixtures = item._fixtureinfo.name2fixturedefs
    return "root" in fixtures or any(
        each[-1].scope == "module" for name, each in fixtures.items() if name != "data_path"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    spared = repetitions(items) if config.getoption("quick") else ()

    def is_left_out(item):
        # The placement tests that need root give each site a tmpfs, so they would not touch NFS.
        on_tmpfs = item.path.name == "test_placement.py" and item.get_closest_marker("root")
        unsampled = (zlib.crc32(item.nodeid.encode()) + config.getoption("turn")) % config.getoption("sample")
        return unsampled or item in spared or (on_tmpfs and rig.Federation.sites_on_nfs)

    config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
    items[:] = [item for item in items if not is_left_out(item)]
    # Tests that share a federation go to one worker, and the rest singly to whichever is free.
    for item in filter(shares_fixture, items):
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and not rig.IS_ROOT:
        pytest.skip("needs root")
    if item.get_closest_marker("sqlite") and rig.Federation.on_postgres:
        pytest.skip("is about the catalog's file")
    for name, reason in BEYOND_NFS.items():
        if rig.Federation.sites_on_nfs and name in item.name:
            pytest.skip(reason)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item):
    marker = item.get_closest_marker("timeout")
    faults = item.config.getoption("faults") if item.path.name == "test_chaos.py" else 0
    seconds = ((marker.args[0] if marker else TIMEOUT_S) + SECONDS_A_FAULT * faults) * rig.TIME_SCALE

    def on_alarm(_number, frame):
        item.stash[OVERRUN] = f"still running after {seconds:g} s"
        # The error of an aborted system call may reach pytest first, and must not be replaced there.
        if not frame.f_globals.get("__name__", "").startswith(("_pytest", "pluggy")):
            pytest.fail(item.stash[OVERRUN])

    signal.signal(signal.SIGALRM, on_alarm)
    item.config.stash[WATCHDOG].set(seconds)
    yield
    item.config.stash[WATCHDOG].set(0)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if OVERRUN in item.stash:
        # Python discards the alarm's exception if it strikes in a finaliser, such as a file's.
        if not report.failed:
            report.outcome, report.longrepr = "failed", item.stash[OVERRUN]
        report.sections.append(("watchdog", item.stash[OVERRUN]))
        del item.stash[OVERRUN]
    if report.failed:
        report.sections += [(f"logs of {fed.dir}", fed.logs()) for fed in rig.Federation.live]


@pytest.fixture
def fed(request):
    """A running federation of the sites a, b and c."""
    if request.config.getoption("plain"):
        pytest.skip("needs a federation, and --plain starts none")
    with rig.Federation(faults=bool(request.node.get_closest_marker("stepped"))) as federation:
        yield federation.up()


@pytest.fixture
def mnt(fed):
    """`fed`, mounted with the default options."""
    return fed.mount()


@pytest.fixture
def on_disks():
    """Starts a federation in which the machines named have disks of their own, and returns its Machines."""
    if not disks.AVAILABLE:
        pytest.skip("needs root and loop devices")
    with contextlib.ExitStack() as federations:

        def start(*names, size=disks.DISK_BYTES, **options):
            machines = disks.Machines(federations.enter_context(rig.Federation(**options)), names, size)
            machines.boot()
            machines.await_idle_disks()
            return machines

        yield start


@pytest.fixture(scope="module")
def data_path(request):
    """Each key of `rig.DATA_PATHS` in turn, and for the POSIX tests "packed" and "home".

    Under --plain it is "plain".
    """
    return request.param


@pytest.fixture(scope="module")
def shared_federations(data_path):
    """The federations that a module's tests share on one data path. Only the last is alive."""
    federations = []
    yield federations
    for federation in federations:
        federation.close()


@pytest.fixture
def shared_mount(data_path, shared_federations):
    """A module's one mount on each data path, replaced if a test killed it so that only that test fails.

    For "home" it is a station, and nothing else of its federation is running.
    """
    if shared_federations:
        last = shared_federations[-1]
        if last.mounts and rig.is_running(last.mounts[0].pid):
            return last.mounts[0]
        shared_federations.pop().close()
    shared_federations.append(federation := rig.Federation())
    federation.up()
    if data_path == "packed":
        federation.ctl("policy", "set", "/", "layout=packed")
    if data_path != "home":
        return federation.mount(options=rig.DATA_PATHS.get(data_path, ""))
    mount = federation.mount(options="home=a")
    (mount.path / "home").mkdir()
    federation.ctl("policy", "set", "/home", "home=a")
    federation.down()
    return mount


@pytest.fixture
def root(request, data_path):
    """An empty directory of mode 755 on the shared mount."""
    parent = rig.Federation.scratch if data_path == "plain" else request.getfixturevalue("shared_mount").path
    directory = Path(tempfile.mkdtemp(prefix="t", dir=parent / "home" if data_path == "home" else parent))
    directory.chmod(0o755)
    return directory


@pytest.fixture(params=["passthrough", "agent"])
def access(request):
    return rig.DATA_PATHS[request.param]


@pytest.fixture(scope="module", params=MIXES)
def two_mounts(request):
    with rig.Federation() as fed:
        fed.up()
        for name in request.param.split("+"):
            fed.mount(name, f"{rig.DATA_PATHS[name]},{UNHURRIED}")
        yield fed


@pytest.fixture
def pair(two_mounts):
    """One new directory, as each of two clients sees it. Neither may have anything to report afterwards."""
    first, second = two_mounts.mounts
    before = incidents(two_mounts)
    name = Path(tempfile.mkdtemp(dir=first.path)).name
    yield first.path / name, second.path / name
    assert incidents(two_mounts) == before


@pytest.fixture
def hold():
    """Makes a Holder that ends with the test."""
    holders = []

    def make(path):
        holders.append(Holder(path))
        return holders[-1]

    yield make
    for holder in holders:
        holder.kill()


@pytest.fixture
def shared_data():
    """The real public data sets that may lie beside the checkout."""
    directory = rig.CHECKOUT.parent / "shared/data"
    if not directory.is_dir():
        pytest.skip("../shared/data is absent")
    return directory


@pytest.fixture(scope="module")
def federation():
    """Three sites and a mount, for all the tests of a module."""
    with rig.Federation() as fed:
        fed.up().mount()
        yield fed


@pytest.fixture
def data(federation):
    """An empty directory with layout=records."""
    directory = Path(tempfile.mkdtemp(dir=federation.mounts[0].path))
    directory.chmod(0o755)
    federation.ctl("policy", "set", directory, "layout=records")
    return directory
