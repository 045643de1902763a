"""Works out from the log of workers.py what a federation owes, and compares that with what it has.

A write that fsync acknowledged is owed whatever happens. One that only close acknowledged is owed until a
site or its own mount's machine loses power or drops writes. The manager's power is no excuse, because a mount
keeps what the manager has not made durable. While it is owed, a later fsync of the file on the same mount
makes it owed for good. So does `atlasctl sync`, even after dropped writes, since it must report those.

A station owes the same, but only faults of its own machine excuse it, and unmounting it counts as a sync. No
call in its home may fail, unless a fault has struck its mount or one of its disks.

The log has more events than the workers write:

    fault NUMBER KIND MACHINE...
    healed      the fault is over
    revived     all that it had stopped is running again
    unmounted   the station has been unmounted in order
"""

import dataclasses
import math
import re
import time
from collections import Counter, defaultdict

from workers import AT_END, BLOCK, block, line, number_in

FORGETFUL = ("cut_power", "drop_writes")
STATION, STATION_SITE = STATION_MACHINES = ("station", "site-hut")
HOME = "home"
FAULTS_SHOWN, FAILURES_SHOWN = 8, 3


def clock(seconds):
    return time.strftime("%T", time.localtime(seconds)) + f"{seconds % 1:.3f}"[1:]


@dataclasses.dataclass(eq=False)
class Write:
    """One call, of `count` blocks or one line. `exposed` has the kinds of fault that it met unsynced."""

    file: str
    mount: str
    number: int
    place: int
    count: int
    tried: float
    acknowledged: float = 0
    by: str = ""
    durable: bool = False
    exposed: set = dataclasses.field(default_factory=set)

    def is_owed(self):
        return self.durable or (self.by == "close" and not self.exposed)

    def __str__(self):
        return (
            f"write {self.number} on {self.mount}, tried at {clock(self.tried)}"
            f" and acknowledged by {self.by} at {clock(self.acknowledged)}"
        )


@dataclasses.dataclass
class Fault:
    number: str
    kind: str
    machines: list
    began: float
    ended: float = 0
    revived: float = math.inf

    def exposes(self, write):
        site = STATION_SITE if write.mount == STATION else "site-"
        is_on_its_way = any(name == write.mount or name.startswith(site) for name in self.machines)
        return self.kind in FORGETFUL and is_on_its_way

    def disturbs_station(self):
        """Its mount needs both of its disks, but neither its agent nor its link."""
        if self.kind in ("kill", "unmount"):
            return STATION in self.machines
        return self.kind in (*FORGETFUL, "starve") and bool(set(self.machines) & set(STATION_MACHINES))

    def __str__(self):
        end = clock(self.ended) if self.ended else "now"
        return f"{clock(self.began)} to {end}: fault {self.number}, {self.kind} {' '.join(self.machines)}"


def describe(data):
    if len(data) < BLOCK:
        return f"only {len(data)} bytes" if data else "the end of the file"
    if number := number_in(data):
        return f"write {number}"
    return f"other bytes ({data[:16].hex()}...)" if any(data) else "zeros"


class Oracle:
    def __init__(self, log):
        self.writes = defaultdict(dict)  # By file and number, in the order in which they were tried.
        self.unsynced = set()
        self.listed = {}
        self.failures = defaultdict(list)
        self.faults = []
        self.findings = []
        self.reads = 0
        self.last_done = {}  # By mount and kind, when the last piece of work that succeeded began.
        # One of the station's disks has dropped writes, which any later call may report until it boots.
        self.station_is_unsound = False
        # Files that may be refused as damaged, since a disk may have dropped some of their bytes.
        self.maybe_damaged = set()
        for text in log.read_text().split("\n")[:-1]:
            when, mount, event, *words = text.split()
            getattr(self, f"on_{event}")(float(when), mount, *words)

    def expose(self, write):
        fault = self.faults[-1] if self.faults else None
        if fault and not fault.ended and fault.exposes(write):
            write.exposed.add(fault.kind)
            if fault.kind == "drop_writes":
                self.maybe_damaged.add(write.file)

    def make_durable(self, write, when, by):
        write.durable, write.acknowledged, write.by = True, when, by
        self.unsynced.discard(write)

    def on_fault(self, when, _who, number, kind, *machines):
        self.faults.append(Fault(number, kind, list(machines), when))
        for write in self.unsynced:
            self.expose(write)
        if kind in FORGETFUL and self.faults[-1].disturbs_station():
            self.station_is_unsound = kind == "drop_writes"

    def on_healed(self, when, _who):
        self.faults[-1].ended = when

    def on_revived(self, when, _who):
        for fault in self.faults:
            fault.revived = min(fault.revived, when)

    def on_unmounted(self, when, _who):
        for write in list(self.unsynced):
            if write.mount == STATION and write.is_owed():
                self.make_durable(write, when, "close and unmounting")

    def on_done(self, _when, mount, kind, began):
        self.last_done[mount, kind] = float(began)

    def on_error(self, when, mount, kind, began, *why):
        if mount != STATION or self.station_is_unsound:
            return
        if not any(fault.disturbs_station() and fault.revived >= float(began) for fault in self.faults):
            self.report(HOME, f"the {kind} failed at {clock(when)}: {' '.join(why)}", float(began))

    def on_try(self, when, mount, file, *numbers):
        write = Write(file, mount, *map(int, numbers), when)
        self.writes[file][write.number] = write
        self.unsynced.add(write)
        self.expose(write)

    def on_closed(self, when, _mount, file, *numbers):
        for number in numbers:
            write = self.writes[file][int(number)]
            write.acknowledged, write.by = when, "close"

    def on_synced(self, when, mount, file, *numbers):
        for number in numbers:
            self.make_durable(self.writes[file][int(number)], when, "fsync")
        for write in self.writes[file].values():
            if write.mount == mount and write.is_owed() and not write.durable:
                self.make_durable(write, when, "close and a later fsync")

    def on_failed(self, when, mount, file, call, *why):
        self.failures[file].append((when, f"{clock(when)}: {call} on {mount} failed: {' '.join(why)}"))

    def on_listed(self, when, _mount, file):
        self.listed[file] = when

    def on_flushed(self, when, _mount, file):
        for write in self.writes[file].values():
            if write.by == "close" and "cut_power" not in write.exposed:
                self.make_durable(write, when, "atlasctl sync")

    def on_read(self, when, mount, file, place, found):
        self.reads += 1
        data = bytes.fromhex(found[1:]) if found.startswith("x") else block(int(found))
        if wrong := self.check_block(self.writes_by_place(file)[int(place)], int(place), data):
            what = f"block {place}, read on {mount} at {clock(when)}, had {describe(data)}"
            self.report(file, f"{what}; expected {wrong}", wrong.tried)

    def on_removing(self, _when, _mount, file):
        self.writes.pop(file, None)

    def owed(self, file):
        return [write for write in self.writes[file].values() if write.is_owed()]

    def count_owed(self):
        return sum(len(self.owed(file)) for file in self.writes)

    def report(self, file, what, since):
        """Shows the faults from the last one before `since` on, and the file's first failed calls since."""
        first = max(sum(fault.began < since for fault in self.faults) - 1, 0)
        failures = [text for when, text in self.failures[file] if when >= since][:FAILURES_SHOWN]
        lines = [f"/{file}: {what}", *self.faults[first : first + FAULTS_SHOWN], *failures]
        self.findings.append("\n    ".join(map(str, lines)))

    def writes_by_place(self, file):
        places = defaultdict(list)
        for write in self.writes[file].values():
            for place in range(write.place, write.place + write.count):
                places[place].append(write)
        return places

    @staticmethod
    def check_block(writes, place, data):
        """Returns the write that is owed and missing. Later ones may have replaced it, wholly or in part."""
        owed = [index for index, write in enumerate(writes) if write.is_owed()]
        if not owed:
            return None
        allowed = [block(write.number + place - write.place) for write in writes[owed[-1] :]]
        if data in allowed:
            return None
        is_torn = len(data) == BLOCK and all(byte in rest for byte, *rest in zip(data, *allowed, strict=True))
        return None if is_torn else writes[owed[-1]]

    def check_blocks(self, file, data):
        wrong = []
        for place, writes in sorted(self.writes_by_place(file).items()):
            found = data[place * BLOCK : (place + 1) * BLOCK]
            if write := self.check_block(writes, place, found):
                wrong.append((place, found, write))
        if wrong:
            place, found, write = min(wrong, key=lambda each: each[2].tried)
            what = f"{len(wrong)} blocks are wrong in {len(data)} bytes: {[each[0] for each in wrong[:8]]}"
            self.report(file, f"{what}. Block {place} has {describe(found)}; expected {write}", write.tried)

    def check_lines(self, file, data):
        matches = re.finditer(rb"<(\d+) [0-9a-f]+>\n", data)
        found = [int(match[1]) for match in matches if match[0] == line(int(match[1]))]
        counts, owed = Counter(found), self.owed(file)
        position, last = {number: index for index, number in enumerate(found)}, {}
        wrong = defaultdict(list)
        for write in owed:
            if counts[write.number] != 1:
                wrong["doubled" if counts[write.number] else "missing or torn"].append(write)
                continue
            if position[write.number] < last.get(write.mount, 0):
                wrong["out of order"].append(write)
            last[write.mount] = position[write.number]
        for how, writes in wrong.items():
            what = f"{len(writes)} of {len(owed)} lines are {how} in {len(data)} bytes"
            self.report(file, f"{what}. The first is {writes[0]}", writes[0].tried)

    def check(self, top):
        """Reads all that is owed below the mount point `top`, and returns every finding."""
        for file, when in self.listed.items():
            if not (top / file).exists():
                what = f"the name is gone, though its directory was synced at {clock(when)}"
                self.report(file, what, min(write.tried for write in self.writes[file].values()))
        for file in self.writes:
            if not (owed := self.owed(file)):
                continue
            try:
                data = (top / file).read_bytes()
            except OSError as error:
                self.report(file, f"{error.strerror}; expected {owed[-1]}", owed[-1].tried)
            else:
                (self.check_lines if owed[0].place == AT_END else self.check_blocks)(file, data)
        return self.findings
