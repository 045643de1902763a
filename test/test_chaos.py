"""No acknowledged byte is lost under faults or a power cut, and the oracle would notice if one were."""

import pytest

import disks
import rig
import workers
from chaos import WRITERS, Chaos
from chaos_oracle import STATION, STATION_SITE, Oracle
from rig import wait_until

needs_disks = pytest.mark.skipif(not disks.AVAILABLE, reason="needs root and loop devices")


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
    station_kinds = workers.KINDS if count else WRITERS
    with Chaos(fed, request.config.getoption("seed"), kinds, station_kinds=station_kinds) as chaos:
        let_work(chaos, 100)
        chaos.outage(("cut_power", STATION), ("kill", STATION_SITE))
        findings = (
            chaos.run(count) if count else chaos.run(10, ("kill", "pause", "cut_off", "starve", "flap"))
        )
    print(dict(chaos.done))
    assert not findings, "\n".join(findings)
    fed.ctl("fsck")


@needs_disks
def test_all_that_was_synced_outlives_a_power_cut(fed):
    with Chaos(fed, seed=2, kinds=WRITERS) as chaos:
        let_work(chaos, 300)
        chaos.strike("cut_power", *chaos.names)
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


@needs_disks
@pytest.mark.parametrize(("safeguard", "first"), [("sync", []), ("settle", ["unmount"])])
def test_the_checker_notices_a_station_that_does_not_sync(fed, safeguard, first):
    if not fed.own_network:
        pytest.skip("needs a network namespace")
    (fed.faults / f"station.{safeguard}.omit").touch()
    with Chaos(fed, seed=5, kinds=(), migrations=False, station_kinds=WRITERS) as chaos:
        with chaos.link_down(STATION):
            let_work(chaos, 60)
            for kind in [*first, "cut_power"]:
                chaos.strike(kind, STATION)
        chaos.stop_work()
        findings = Oracle(chaos.log.path).check(chaos.mounts[STATION].path)
    assert any("acknowledged by" in finding for finding in findings)


def findings_after(directory, events, data, mount="m"):
    """`events` are those of `mount`, with semicolons between them. `data` is what the file f then has."""
    log = workers.Log(directory / "events", mount)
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


@pytest.mark.parametrize(
    ("events", "is_wrong"),
    [
        ("closed f 1; fault 1 cut_power site-a mdm; healed", True),
        ("closed f 1; fault 1 cut_power station site-hut; healed", False),
        ("closed f 1; unmounted; fault 1 cut_power station site-hut; healed", True),
        ("fault 1 cut_off station; error creator 0 EIO", True),
        ("fault 1 kill site-hut; error creator 0 EIO", True),
        ("fault 1 kill station; healed; revived; error creator 0 ENOTCONN", False),
        ("fault 1 kill station; healed; revived; error creator 9e9 ENOTCONN", True),
    ],
)
def test_the_oracle_excuses_a_station_only_for_its_own_faults(tmp_path, events, is_wrong):
    assert bool(findings_after(tmp_path, f"try f 1 0 1; {events}", bytes(workers.BLOCK), STATION)) == is_wrong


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
