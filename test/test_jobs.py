"""Where jobs store and run, what they refuse, and what they outlive."""

import os
import signal
from pathlib import Path

import pytest

import rig
from jobs import (
    await_job,
    by_site,
    counted,
    grouped,
    job,
    last_job,
    parsed,
    readings,
    register,
    set_speeds,
    store,
)
from rig import wait_until
from steps import MIB, fails, frozen, invite
from tables import await_no_strays, objects, on_disk

DATA = readings(150_000)
# Passes on its input once the file that it is given exists.
GATED = "command=/bin/sh -c 'until [ -e \"$0\" ]; do sleep 0.02; done; exec cat' {}"


@pytest.fixture
def source(fed):
    (fed.dir / "source.csv").write_bytes(DATA)
    return fed.dir / "source.csv"


def start(fed, app, path, *options):
    return int(fed.ctl("job", "run", "--app", app, "--detach", *options, path).stdout)


def result_of(fed, number):
    return fed.ctl("job", "result", number, text=False).stdout


def tasks_of(fed, site):
    lists = Path(f"/proc/{fed.pid(f'site-{site}')}/task").glob("*/children")
    return [
        int(pid)
        for path in lists
        if path.exists()
        for pid in rig.run("cat", path, check=False).stdout.split()
    ]


def test_an_end_to_end_job_shares_by_link_disk_and_processors_together(fed, source, access):
    set_speeds(fed, a="link=2M compute=2M", b="storage=3M compute=6M", c="link=900k")
    result = job(fed, "groupby", "/weather/", "city", "temperature", options=["--put", source, "--beta", 2])
    assert parsed(result) == grouped(DATA)
    record = last_job(fed)
    assert (record["kind"], record["state"], record["path"]) == ("end-to-end", "done", "/weather/source.csv")
    assert by_site(record, "planned_bytes") == pytest.approx(
        {"a": len(DATA) / 3, "b": len(DATA) * 2 / 3}, abs=2
    )
    assert record["predicted_seconds"] == pytest.approx(len(DATA) / 3e6, rel=0.001)
    assert all(
        0 < share["store_seconds"] <= share["seconds"] <= record["seconds"]
        for share in record["sites"]
        if share["planned_bytes"]
    )
    stored = {each["site"]: each["bytes"] for each in objects(fed, "/weather")}
    assert stored == pytest.approx(by_site(record, "planned_bytes"), abs=100)
    assert (fed.mount(options=access).path / "weather/source.csv").read_bytes() == DATA
    assert result_of(fed, record["id"]) == result
    assert "PREDICTED" in fed.ctl("job", "show", record["id"]).stdout


@pytest.mark.parametrize("kind", ["stream", "tree", "no line ends"])
def test_any_source_can_be_stored_and_analysed(fed, source, kind):
    set_speeds(fed)
    data = DATA.replace(b"\n", b" ") if kind == "no line ends" else DATA
    source.write_bytes(data)
    if kind == "tree":
        (source := fed.dir / "tree").mkdir()
        for number, line in enumerate(DATA.splitlines(keepends=True)[:200]):
            (source / str(number)).write_bytes(line)
            data += line
        (source / "large").write_bytes(DATA)
    options = ["--put", "-" if kind == "stream" else source, "--beta", 3]
    assert job(fed, "wc", "/new", options=options, input=data) == counted(data)
    assert fed.json("where", "/new")["sites"] == ["a", "b", "c"]


def test_an_analysis_moves_data_only_to_finish_sooner_or_by_a_rule(fed):
    store(fed, "/f", DATA, "a")

    def fetched(*options, **speeds):
        set_speeds(fed, **speeds)
        plan = fed.json("explain", "/f", "--app", "wc", *options)
        assert job(fed, "wc", "/f", options=options) == counted(DATA)
        assert (
            by_site(last_job(fed), "planned_fetch_bytes").keys()
            == by_site(plan, "planned_fetch_bytes").keys()
        )
        assert by_site(plan, "planned_fetch_bytes").keys() <= by_site(last_job(fed), "fetched_bytes").keys()
        return by_site(plan, "planned_fetch_bytes")

    assert fetched(a="compute=100M") == {}
    assert fetched(a="compute=1M link=10k") == {}
    assert fetched("--beta", "1", a="compute=1k", c="compute=2G") == {"c": len(DATA)}
    assert fetched(a="compute=0", b="compute=1M", c="compute=1M").keys() == {"b", "c"}
    fed.ctl("job", "allow", "wc", "b")
    assert fetched(a="link=10k") == {"b": len(DATA)}
    assert fed.json("where", "/f")["sites"] == ["a"]
    await_no_strays(fed)


def test_what_cannot_be_done_is_refused_before_any_byte_moves(fed, source):
    def refusal(*args):
        return fails(fed, "job", "run", "--put", source, "/d/new", *args)

    assert "beta is 4, but only 3 sites" in fails(fed, "put", source, "/d/new", "--beta", 4)
    assert "beta is 4, but only 3 sites" in fails(fed, "put", "-", "/d/new", "--beta", 4)
    assert "no app named 'sort': the apps are wc, grep" in refusal("--app", "sort")
    assert "no site named 'z'" in refusal("--app", "wc", "--shares", "a=1,z=1")
    fed.ctl("job", "allow", "wc", "b,c")
    fed.ctl("site", "set", "c", "compute=0")
    assert "(a: the app is not allowed there; c: it has no compute power)" in refusal(
        "--app", "wc", "--beta", 2
    )
    fed.ctl("site", "set", "b", "free=1M")
    assert "room for" in refusal("--app", "wc")
    fed.ctl("policy", "set", "/", "sites=a")
    assert "no site can be used" in refusal("--app", "wc")
    assert (on_disk(fed), fed.json("job", "list")["jobs"], os.listdir(fed.mount().path)) == (set(), [], [])
    fed.ctl("put", source, "/f")
    assert "b: not in the sites policy" in fails(fed, "job", "run", "--app", "wc", "/f")
    assert "no app named" in fails(fed, "job", "run", "--app", "sort", "/f")
    assert "No such file" in fails(fed, "job", "run", "--app", "wc", "/absent")
    assert "no site named 'z'" in fails(fed, "job", "allow", "wc", "z")
    assert fed.ctl("put", source, "/f", "--beta", 0, check=False).returncode == 2


def test_rates_are_learned_and_queued_work_counts(fed):
    gate = fed.dir / "gate"
    for site, pause in {"a": 0.05, "b": 0.4}.items():
        register(fed, site, slow=f"/bin/sh -c 'sleep {pause}; wc -c'", gated=GATED.format(gate))
        fed.ctl("site", "set", site, "link=1G", "storage=1G")
        store(fed, f"/{site}", DATA, site)
        fed.ctl("job", "allow", "slow", site)
        assert sum(map(int, job(fed, "slow", f"/{site}").split())) == len(DATA)
    fed.ctl("job", "allow", "slow", "all")
    fed.kill("mdm")
    (slow,) = [app for app in fed.up().json("job", "apps")["apps"] if app["name"] == "slow"]
    assert [(site["learned"], site["excluded"] is None) for site in slow["sites"]] == [(True, True)] * 2 + [
        (False, False)
    ]
    rates = {site["site"]: site["rate"] for site in slow["sites"]}
    assert rates["b"] < len(DATA) / 0.4
    assert by_site(
        fed.json("explain", "/new", "--size", "1G", "--beta", 2, "--app", "slow"), "rate"
    ) == pytest.approx({site: rates[site] for site in "ab"})

    set_speeds(fed, a="compute=1k", b="compute=900", c="compute=0")
    fed.ctl("job", "allow", "gated", "a")
    assert by_site(fed.json("explain", "/new", "--size", "1k", "--app", "wc"), "planned_bytes") == {"a": 1000}
    number = start(fed, "gated", "/a")
    assert by_site(fed.json("explain", "/new", "--size", "1k", "--app", "wc"), "planned_bytes") == {"b": 1000}
    gate.touch()
    assert result_of(fed, number) == DATA


def test_a_site_that_comes_free_takes_over_what_is_left(fed):
    gates = {site: fed.dir / f"gate-{site}" for site in "ab"}
    for site, gate in gates.items():
        register(fed, site, gated=GATED.format(gate))
    set_speeds(fed, a="compute=100M", b="compute=1G")
    store(fed, "/earlier", b"x\n", "b")
    store(fed, "/f", data := DATA * 3 * os.cpu_count(), "a")
    earlier = start(fed, "gated", "/earlier")
    fed.ctl("site", "set", "a", "compute=100G")
    number = start(fed, "gated", "/f", "--beta", "1")
    assert by_site(fed.json("job", "show", number), "planned_bytes") == {"a": len(data)}
    gates["b"].touch()
    assert result_of(fed, earlier) == b"x\n"
    record = await_job(fed, number, lambda record: by_site(record, "fetched_bytes"), "b to take over")
    assert "site b is free, and takes over" in record["events"][0]
    gates["a"].touch()
    assert result_of(fed, number) == data


def test_a_job_outlives_the_manager_and_does_not_repeat_what_was_done(fed):
    gate, log = fed.dir / "gate", fed.dir / "log/runs"
    log.touch()
    log.chmod(0o666)
    pause = f"grep -q LAST in && until [ -e {gate} ]; do sleep 0.02; done"
    register(fed, "a", stepped=f"/bin/sh -c 'cat >in; {pause}; cksum <in >>{log}; cat in'")
    store(fed, "/f", data := DATA + b"LAST\n", "a")
    waiter = fed.spawn("atlasctl", "-f", fed.path, "job", "run", "--app", "stepped", "/f")
    wait_until(lambda: fed.json("job", "list")["jobs"], what="the job")
    await_job(fed, 1, lambda record: record["done_bytes"] > len(data) - MIB - 9, "all but the last slice")
    tasks = wait_until(lambda: tasks_of(fed, "a"), what="the last task")
    fed.kill("mdm")
    wait_until(lambda: not any(map(rig.is_running, tasks)), what="it to be given up")
    fed.up()
    gate.touch()
    assert waiter.wait(30) == 0
    assert (fed.dir / "log/atlasctl-0.log").read_bytes() == data
    assert len(log.read_text().splitlines()) == len(set(log.read_text().splitlines())) > 4


@pytest.mark.parametrize("harm", ["killed", "frozen"])
def test_a_dead_sites_tasks_run_elsewhere(fed, harm):
    for site in "ab":
        register(fed, site, gated=GATED.format(fed.dir / f"gate-{site}"))
    (fed.dir / "gate-b").touch()
    set_speeds(fed, a="compute=100G link=1k", b="compute=1 link=1k")
    fed.ctl("policy", "set", "/", "replicas=2", "sites=a,b")
    fed.ctl("put", "-", "/f", input=DATA, text=False)
    fed.ctl("sync")
    number = start(fed, "gated", "/f")
    tasks = wait_until(lambda: tasks_of(fed, "a"), what="tasks on a")
    if harm == "killed":
        fed.kill("site-a")
        assert result_of(fed, number) == DATA
    else:
        with frozen(fed.pid("site-a")):
            assert result_of(fed, number) == DATA
    assert by_site(last_job(fed), "done_bytes") == {"b": len(DATA)}
    wait_until(lambda: not any(map(rig.is_running, tasks)), what="the lost tasks to end")


def test_a_job_waits_for_its_data_and_then_names_it(fed):
    register(fed, "a", gated=GATED.format(gate := fed.dir / "gate"))
    store(fed, "/f", DATA, "a")
    number = start(fed, "gated", "/f")
    fed.kill("site-a")
    gate.touch()
    fed.up()
    assert result_of(fed, number) == DATA
    fed.ctl("config", "repair_after=1s")
    fed.ctl("sync")
    objects(fed, "/f")[0]["disk"].unlink()
    assert "/f: " in fails(fed, "job", "run", "--app", "wc", "/f")


def test_a_job_names_its_missing_data_though_every_site_has_failed_on_it(fed):
    store(fed, "/f", DATA, "a")
    for site in fed.sites:
        fed.ctl("site", "set", site, "compute=1M", "link=1G", "storage=1G", "load=0")
    fed.ctl("config", "repair_after=1s", "check_every=0")
    objects(fed, "/f")[0]["disk"].unlink()
    assert "/f: " in fails(fed, "job", "run", "--app", "wc", "/f")


def test_a_job_fails_if_its_input_changes_but_not_if_it_moves(fed, mnt):
    register(fed, "a", gated=GATED.format(gate := fed.dir / "gate"))
    for name in "fg":
        store(fed, f"/{name}", DATA, "a")
    moved, changed = start(fed, "gated", "/f"), start(fed, "gated", "/g")
    fed.ctl("migrate", "/f", "--to", "b")
    with open(mnt.path / "g", "ab"):
        assert "/g: it is open for writing" in fails(fed, "job", "run", "--app", "wc", "/")
    gate.touch()
    assert result_of(fed, moved) == DATA
    assert "/g has been opened for writing" in fails(fed, "job", "result", changed)


@pytest.mark.parametrize("how", ["cancel", "interrupt"])
def test_cancelling_ends_the_tasks(fed, how):
    register(fed, "a", endless="/bin/sh -c 'sleep 600 & wait'")
    store(fed, "/f", DATA, "a")
    waiter = fed.spawn("atlasctl", "-f", fed.path, "job", "run", "--app", "endless", "/f")
    (first, *_) = wait_until(lambda: tasks_of(fed, "a"), what="a task")
    (sleeper,) = wait_until(
        lambda: Path(f"/proc/{first}/task/{first}/children").read_text().split(), what="its child"
    )
    if how == "cancel":
        stranger = fed.run("atlasctl", "-f", invite(fed, "client", "other"), "job", "cancel", 1, check=False)
        assert "was started by admin" in stranger.stderr
        fed.ctl("job", "cancel", 1)
    else:
        waiter.send_signal(signal.SIGINT)
    assert (waiter.wait(30), last_job(fed)["state"]) == (1, "cancelled")
    wait_until(lambda: not tasks_of(fed, "a") and not rig.is_running(int(sleeper)), what="the tasks to end")
    assert "ended already" in fails(fed, "job", "cancel", 1)
    assert "no job 2" in fails(fed, "job", "show", 2)


def test_a_failed_task_shows_its_status_and_error_output(fed):
    register(
        fed,
        "a",
        broken="/bin/sh -c 'echo no such band >/dev/stderr; exit 3'",
        absent="/no/such/program",
        early="/usr/bin/head -c 4",
    )
    store(fed, "/f", DATA, "a")
    for said in (fails(fed, "job", "run", "--app", "broken", "/f"), fed.ctl("job", "show", 1).stdout):
        assert "failed on site a: it ended with exit status 3" in said
        assert "no such band" in said
    assert "/no/such/program: No such file" in fails(fed, "job", "run", "--app", "absent", "/f")
    assert job(fed, "early", "/f").startswith(b"city")


def test_a_registered_program_gets_no_shell_and_keeps_to_its_limits(fed):
    register(
        fed,
        "a",
        echo="command=/bin/echo\narguments=yes\ninput=files",
        digest="command=/usr/bin/md5sum\ninput=files",
        late="command=/bin/sleep 60\ntime=0.3s",
        hungry="command=/bin/dd if=/dev/zero of=/dev/null bs=100M count=1\nmemory=20M",
        loud="/usr/bin/yes",
    )
    store(fed, "/f", DATA, "a")
    assert job(fed, "echo", "/f", "$HOME;", "`id`", "*") == b"$HOME; `id` *\n"
    assert job(fed, "digest", "/f") == rig.run("md5sum", input=DATA, text=False).stdout
    assert "takes no arguments" in fails(fed, "job", "run", "--app", "digest", "/f", "--", "/etc/passwd")
    assert "longer than its limit of 0.3 s" in fails(fed, "job", "run", "--app", "late", "/f")
    assert "memory exhausted" in fails(fed, "job", "run", "--app", "hungry", "/f")
    fed.ctl("config", "job_output=2M")
    assert "job_output" in fails(fed, "job", "run", "--app", "loud", "/f")
    assert "job_output" in fails(fed, "job", "run", "--app", "grep", "/f", "--", ",")


@pytest.mark.root
def test_a_registered_program_has_no_privileges(fed):
    keys = fed.path / "keys/site-a.conf"
    script = f"id -u; grep NoNewPrivs /proc/self/status; ls /proc/self/fd; cat {keys}; env >made && pwd"
    register(fed, "a", probe=f"/bin/sh -c '{script}'", greedy="command=/usr/bin/id\nuser=root")
    store(fed, "/f", b"x\n", "a")
    *facts, directory = job(fed, "probe", "/f").decode().split()
    assert facts == ["65534", "NoNewPrivs:", "1", "0", "1", "2", "3"]
    wait_until(lambda: not os.path.exists(directory), what="its directory to go")
    assert "tasks do not run as root" in fails(fed, "job", "run", "--app", "greedy", "/f")


@pytest.mark.parametrize(
    ("text", "mode", "complaint"),
    [
        ("cat", 0o644, "absolute path"),
        ("command=/bin/cat\nlimit=1", 0o644, "[copy]: limit: the keys are"),
        ("/bin/cat", 0o666, "other users"),
    ],
)
def test_a_faulty_file_of_apps_registers_nothing_and_says_why(fed, text, mode, complaint):
    register(fed, "a", copy=text)
    (fed.path / "apps-a.conf").chmod(mode)
    fed.ctl("site", "measure", "a")
    said = fails(fed, "job", "run", "--app", "copy", "/")
    assert "no app named 'copy'" in said
    assert complaint in said
