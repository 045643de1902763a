"""A call that waits for a daemon which has stopped ends when its process is killed, and only then."""

import fcntl
import os
import signal

import pytest

import rig
import tables
from steps import MIB, agents, contents_for, frozen, incidents, set_lock

# Far less than the mounts' timeouts, and far more than it takes.
PROMPT_S = 10
PATIENT = "timeout=200,site_timeout=200"
# Longer than the mount takes to give up on a call, if it means to.
LONG_S = 1.5
ENDINGS = {"kill": signal.SIGKILL, "ctrl-c": signal.SIGINT, "handled-ctrl-c": signal.SIGINT}


def at_path(_fd, function, *args):
    return function(*args)


def start_stuck(holder, function, *args):
    holder.start(function, *args)
    assert not holder.pipe.poll(0.3), f"the call returned {holder.result()}"


def set_handler(_fd, number, handler):
    signal.signal(number, handler)


def ignore(_number, _frame):
    pass


def leave(_number, _frame):
    os._exit(1)


def check_ends(ending, *calls):
    """Each call is a holder, a function and its arguments."""
    for holder, *_ in calls:
        holder(set_handler, signal.SIGINT, leave if ending == "handled-ctrl-c" else signal.SIG_DFL)
    for call in calls:
        start_stuck(*call)
    for holder, *call in calls:
        os.kill(holder.process.pid, ENDINGS[ending])
        rig.wait_until(lambda process=holder.process: not process.is_alive(), PROMPT_S, f"{call} to end")


def read_whole(_fd, path):
    return path.read_bytes()


def without_retry(_fd, name, *args):
    """Python would hide an EINTR by calling again."""
    rig.check_libc(getattr(rig.libc, name)(*args))


@pytest.mark.parametrize("ending", ENDINGS)
def test_calls_that_wait_for_a_stopped_manager_end(fed, hold, ending):
    top = fed.mount(options=PATIENT).path
    (top / "file").touch()
    other = fed.mount("other").path
    (other / "unseen").mkdir()
    lister, maker, locker = hold(fed.dir / "local"), hold(fed.dir / "local"), hold(top / "file")
    with frozen(fed.pid("mdm")):
        check_ends(ending, (lister, at_path, os.listdir, top / "unseen"))
        check_ends(ending, (maker, at_path, os.mkdir, top / "unseen/new"))
        check_ends(ending, (locker, set_lock, fcntl.F_WRLCK, 0, 0, fcntl.F_SETLKW))
    assert set(os.listdir(top / "unseen")) <= {"new"}
    # The lock may have been granted to a process that had died, which must not keep it.
    assert hold(other / "file")(set_lock, fcntl.F_WRLCK, 0, 0, fcntl.F_SETLKW) is None


@pytest.mark.parametrize("ending", ENDINGS)
def test_reads_and_views_that_wait_for_a_stopped_agent_end(fed, hold, ending):
    top, rows, data = fed.mount().path, tables.readings(300), contents_for("large", 2 * MIB)
    view = tables.View(tables.bbox_term(-180, 0, 180, 90))
    (top / "records").mkdir()
    fed.ctl("policy", "set", "/records", "layout=records")
    (top / "records/r.csv").write_bytes(tables.csv(rows))
    (top / "large").write_bytes(data)
    fed.ctl("sync")
    top = fed.mount("far", f"access=agent,{PATIENT}").path
    reader, viewer = hold(fed.dir / "local"), hold(fed.dir / "local")
    with frozen(*agents(fed)):
        check_ends(
            ending, (viewer, read_whole, top / "records" / view.name), (reader, read_whole, top / "large")
        )
    rig.wait_until(lambda: all(each["state"] == "up" for each in tables.sites(fed).values()), 30, "the sites")
    assert (top / "large").read_bytes() == data
    assert tables.rows_of((top / "records" / view.name).read_bytes()) == view.scan(rows)


def test_what_a_killed_process_wrote_is_kept(fed, hold, access):
    top, data = fed.mount(options=f"{access},{PATIENT}").path, contents_for("kept", 5 * MIB)
    writer = hold(top / "file")
    assert writer(os.write, data) == len(data)
    with frozen(fed.pid("mdm")):
        # It dies in fsync, and then waits again to close the file.
        check_ends("kill", (writer, os.fsync))
    with rig.opened(top / "file") as fd:
        os.fsync(fd)
    assert (fed.mount("other").path / "file").read_bytes() == data
    assert not incidents(fed)


def test_the_change_of_a_killed_process_does_not_undo_a_later_one(fed, hold):
    top = fed.mount(options=f"access=agent,{PATIENT}").path
    first, second = hold(top / "file"), hold(top / "file")
    first(os.write, bytes(5 * MIB))
    first(os.fsync)
    with frozen(fed.pid("mdm"), *agents(fed)):
        check_ends("kill", (first, os.ftruncate, 0))
        start_stuck(second, os.ftruncate, 7)
    assert second.result() is None
    assert second(os.pwrite, b"written", 0) == 7
    second(os.fsync)
    assert (fed.mount("other").path / "file").read_bytes() == b"written"


def test_signals_that_a_process_survives_do_not_fail_a_slow_call(fed, hold):
    top = fed.mount(options=PATIENT).path
    fed.ctl("put", "-", "/unseen", input="data")
    harmless = [signal.SIGALRM, signal.SIGCHLD, signal.SIGURG, signal.SIGTERM, signal.SIGWINCH]
    callers = [hold(fed.dir / "local") for _ in range(2)]
    for caller in callers:
        for number in harmless:
            caller(set_handler, number, ignore)
    with frozen(fed.pid("mdm")):
        start_stuck(callers[0], without_retry, "access", os.fsencode(top / "unseen"), os.R_OK)
        start_stuck(callers[1], without_retry, "mkdir", os.fsencode(top / "new"), 0o755)
        for number in harmless:
            rig.signal_all([caller.process.pid for caller in callers], number)
        assert not callers[0].pipe.poll(LONG_S)
    assert [caller.result() for caller in callers] == [None, None]


def test_a_kill_counts_after_a_harmless_signal(fed, hold):
    """The kernel tells the mount of the first alone."""
    top, caller = fed.mount(options=PATIENT).path, hold(fed.dir / "local")
    fed.ctl("put", "-", "/unseen", input="data")
    caller(set_handler, signal.SIGALRM, ignore)
    with frozen(fed.pid("mdm")):
        start_stuck(caller, read_whole, top / "unseen")
        os.kill(caller.process.pid, signal.SIGALRM)
        assert not caller.pipe.poll(0.3)
        caller.process.kill()
        rig.wait_until(lambda: not caller.process.is_alive(), PROMPT_S, "the process to end")


def test_a_change_that_ctrl_c_ends_does_not_ask_to_be_made_again(fed, hold):
    top = fed.mount(options=PATIENT).path
    caller = hold(top / "file")
    caller(set_handler, signal.SIGINT, ignore)

    def press_ctrl_c():
        os.kill(caller.process.pid, signal.SIGINT)
        return caller.pipe.poll()

    with frozen(fed.pid("mdm")):
        start_stuck(caller, os.setxattr, "user.a", b"1")
        rig.wait_until(press_ctrl_c, PROMPT_S, "the call to end")
        assert caller.result() == "EIO"
