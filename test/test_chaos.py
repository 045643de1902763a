"""No acknowledged byte is lost under faults or a power cut, and the oracle would notice if one were."""

import pytest

import disks
import rig
import workers
from chaos import MACHINES, Chaos
from chaos_oracle import Oracle
from rig import wait_until

needs_disks = pytest.mark.skipif(not disks.AVAILABLE, reason="needs root and loop devices")
WRITERS = ("creator", "overwriter", "mapper", "appender")


@pytest.fixture
def fed():
    with rig.Federation(faults=True) as federation:
        yield federation


def let_work(chaos, writes):
    start = chaos.owed()
    wait_until(lambda: chaos.owed() > start + writes, 60, "writes to be acknowledged")


@needs_disks
def test_no_acknowledged_byte_is_lost_under_faults(fed, request):
    """Without --faults it is short, and leaves failing disks and power to tests that choose the moment."""
    if not fed.own_network:
        pytest.skip("needs a network namespace")
    count = request.config.getoption("faults")
    kinds = workers.KINDS if count else (*WRITERS, "logger", "streamer", "reader")
    with Chaos(fed, request.config.getoption("seed"), kinds) as chaos:
        let_work(chaos, 100)
        findings = chaos.run(count) if count else chaos.run(12, ("kill", "pause", "cut_off", "starve"))
    print(dict(chaos.done))
    assert not findings, "\n".join(findings)
    fed.ctl("fsck")


@needs_disks
def test_all_that_was_synced_outlives_a_power_cut(fed):
    with Chaos(fed, seed=2, kinds=WRITERS) as chaos:
        let_work(chaos, 300)
        chaos.strike("cut_power", *MACHINES)
        let_work(chaos, 100)
        assert chaos.audit() == []
    assert chaos.done["owed"] > 100
    fed.ctl("fsck")


@needs_disks
def test_the_checker_notices_a_missing_sync(fed):
    (fed.faults / "object.sync.omit").touch()
    with Chaos(fed, seed=3, kinds=WRITERS, migrations=False) as chaos:
        let_work(chaos, 300)
        chaos.strike("cut_power", "site-a", "site-b", "site-c")
        assert chaos.audit() != []


@needs_disks
def test_the_checker_notices_a_missing_generation_check(fed):
    for name in ("move.generation.omit", "move.copied.slow"):
        (fed.faults / name).touch()
    with Chaos(fed, seed=4, kinds=("overwriter", "appender"), migrations=False) as chaos:
        let_work(chaos, 100)
        for site in "abcabc":
            fed.ctl("migrate", "/", "--to", site, "--wait", "1", check=False)
        assert chaos.audit() != []


def findings_after(directory, events, data):
    """`events` are those of the mount m, with semicolons between them. `data` is what the file f then has."""
    log = workers.Log(directory / "events", "m")
    for event in events.split(";"):
        log(event)
    (directory / "f").write_bytes(data)
    return Oracle(log.path).check(directory)


@pytest.mark.parametrize(
    ("events", "is_owed"),
    [
        ("failed f close EIO", False),
        ("closed f 1", True),
        ("closed f 1; removing f", False),
        ("closed f 1; fault 1 kill m; healed", True),
        ("closed f 1; fault 1 cut_power mdm other; healed", True),
        ("closed f 1; fault 1 cut_power m; healed", False),
        ("fault 1 cut_power site-a; healed; closed f 1", False),
        ("fault 1 cut_power site-a; healed; failed f fsync EIO; synced f 1", True),
        ("closed f 1; synced f; fault 1 cut_power site-a m mdm; healed", True),
        ("closed f 1; fault 1 cut_power site-a; healed; synced f; flushed f", False),
        ("closed f 1; fault 1 drop_writes site-a; healed", False),
        ("closed f 1; fault 1 drop_writes site-a; healed; flushed f", True),
    ],
)
def test_the_oracle_knows_what_is_owed(tmp_path, events, is_owed):
    assert bool(findings_after(tmp_path, f"try f 1 0 1; {events}", bytes(workers.BLOCK))) == is_owed


def test_the_oracle_allows_only_later_writes_in_a_block(tmp_path):
    events = "try f 1 0 1; try f 2 0 1; synced f 1 2; try f 3 0 1"
    old, owed, later = map(workers.block, (1, 2, 3))
    cases = [(owed, True), (later, True), (later[:99] + owed[99:], True), (old, False), (owed[:99], False)]
    for number, (data, is_right) in enumerate(cases):
        (directory := tmp_path / str(number)).mkdir()
        assert (not findings_after(directory, events, data)) == is_right


@pytest.mark.parametrize(
    ("lines", "wrong"), [([1, 3, 2], ""), ([1], "missing"), ([1, 2, 2], "doubled"), ([2, 1], "out of order")]
)
def test_the_oracle_wants_each_line_once(tmp_path, lines, wrong):
    events = "try f 1 -1 1; try f 2 -1 1; try f 3 -1 1; closed f 1 2"
    findings = findings_after(tmp_path, events, b"".join(map(workers.line, lines)))
    assert [wrong in finding for finding in findings] == [True] * bool(wrong)
