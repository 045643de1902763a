"""No acknowledged byte is lost under faults or a power cut, and the checker would notice if one were."""

import os

import pytest

import rig
from chaos import Chaos
from rig import wait_until

pytestmark = [
    pytest.mark.root,
    pytest.mark.skipif(not os.path.exists("/dev/loop-control"), reason="needs loop devices"),
]


@pytest.fixture
def fed():
    with rig.Federation(faults=True) as federation:
        yield federation


def let_work(chaos, writes):
    start = chaos.owed()
    wait_until(lambda: chaos.owed() > start + writes, 60, "writes to be acknowledged")


def test_no_acknowledged_byte_is_lost_under_faults(fed, request):
    if not fed.own_network:
        pytest.skip("needs a network namespace")
    faults = request.config.getoption("faults")
    with Chaos(fed, request.config.getoption("seed")) as chaos:
        let_work(chaos, 100)
        chaos.inject(faults)
        assert chaos.losses() == []
    print(dict(chaos.done))
    assert fed.json("scrub")["damaged"] == 0
    fed.ctl("fsck")


def test_all_that_was_synced_outlives_a_power_cut(fed):
    with Chaos(fed, seed=2) as chaos:
        for _ in range(2):
            let_work(chaos, 300)
            chaos.cut_power()
            chaos.revive()
        assert chaos.losses() == []
    assert chaos.done["owed"] > 50
    assert fed.json("scrub")["damaged"] == 0
    fed.ctl("fsck")


def test_the_checker_notices_a_missing_sync(fed):
    (fed.faults / "object.sync.omit").touch()
    with Chaos(fed, seed=3, migrations=False) as chaos:
        let_work(chaos, 300)
        chaos.cut_power()
        assert chaos.losses() != []


def test_the_checker_notices_a_missing_generation_check(fed):
    for name in ("move.generation.omit", "move.copied.slow"):
        (fed.faults / name).touch()
    with Chaos(fed, seed=4, migrations=False) as chaos:
        let_work(chaos, 100)
        for site in "abcabc":
            fed.ctl("migrate", "/", "--to", site, "--wait", "1", check=False)
        assert chaos.losses() != []


def test_no_fault_reaches_the_filesystem_under_a_disk(fed):
    chaos = Chaos(fed, seed=5)
    with pytest.raises(AssertionError, match="site-a is not mounted"), chaos.disk("site-a"):
        pass
