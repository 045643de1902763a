"""An end-to-end job on four unequal sites, and planning among 10,000."""

import csv
import itertools
import random
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

import limits
from link import Star
from report import ABSENT, print_table, ratio
from scattered import Scattered
from targets import BIN, Settings
from trees import timed

SCALE = 1 / 8
BETA = 3
ROWS = 4_500_000
LARGE_SCENARIO = Path(__file__).resolve().parents[2] / "sim/scenarios/large.conf"
APP = ("--app", "groupby")
COLUMNS = ("--", "city", "temperature")


@dataclass(frozen=True)
class Site:
    round_trip_ms: int
    link_mbit: float
    disk_mb: float
    groupby_mb: float


# Testbed II of the iStore paper, where ES2 is the nearest. The round trips are ours.
SITES = {
    "ES1": Site(20, 942, 116, 70),
    "ES2": Site(4, 239, 86, 115),
    "ES3": Site(30, 91, 182, 46),
    "ES4": Site(20, 942, 116, 32),
}
NEAREST = "ES2"


def write_readings(path: Path) -> None:
    generator = random.Random(0)
    rows = [
        f"US,city{generator.randrange(200)},2020-01-{n % 28 + 1:02}T{n % 24:02},"
        f"{generator.uniform(-30, 40):.1f}\n"
        for n in range(ROWS // 100)
    ]
    path.write_text("country,city,date,temperature\n" + "".join(rows) * 100)


@contextmanager
def testbed(home: Path) -> Iterator[tuple[Scattered, dict[str, Path]]]:
    """The federation, and the control group of each site's tasks."""
    with ExitStack() as stack:
        disks = {name: stack.enter_context(limits.loop_disk(home / name, 1024)) for name in SITES}
        writers = {name: stack.enter_context(limits.control_group("blkio", name)) for name in SITES}
        tasks = {name: stack.enter_context(limits.control_group("cpu", name)) for name in SITES}
        star = stack.enter_context(Star())
        hosts = {
            name: star.add_host(site.round_trip_ms, site.link_mbit * SCALE) for name, site in SITES.items()
        }
        federation = Scattered(home, star.hub)
        for name, site in SITES.items():
            limits.limit_writes(writers[name], disks[name], site.disk_mb * 1e6 * SCALE)
            federation.add_site(
                name,
                hosts[name],
                disks[name],
                "--task-cgroup",
                tasks[name],
                prefix=limits.inside(writers[name]),
            )
        yield federation, tasks


def slow_down(tasks: dict[str, Path], source: Path) -> None:
    """Gives each site's tasks the share of a processor on which groupby has the paper's rate, to scale."""
    command: list[str | Path] = [
        BIN / "atlas-task",
        "--user=nobody",
        "--memory=1000000000",
        "--final",
        "--",
        "groupby",
        *COLUMNS[1:],
    ]
    shell = ["sh", "-c", 'exec "$@" <"$0" 3<"$0" 2>&1']
    seconds = min(
        timed(lambda: subprocess.run([*shell, source, *command], stdout=subprocess.PIPE, check=True))
        for _ in range(3)
    )
    for name, site in SITES.items():
        limits.limit_processors(tasks[name], site.groupby_mb * 1e6 * SCALE * seconds / source.stat().st_size)


def model_seconds(size: int, rates: dict[str, float]) -> float:
    """The least that equations 5 and 6 allow, from the limits as set and the rates as learned."""
    speeds = [
        1 / (1 / (min(site.link_mbit / 8, site.disk_mb) * 1e6 * SCALE) + 1 / rates[name])
        for name, site in SITES.items()
    ]
    return size / sum(sorted(speeds)[-BETA:])


def run(settings: Settings) -> None:
    write_readings(source := settings.scratch / "readings.csv")
    with testbed(settings.scratch) as (federation, tasks):
        answers = set()

        def run_job(*options: str) -> tuple[float, float, list[str]]:
            """How long the command took, how long it was predicted to, and its sites."""
            command: list[str | Path] = [
                "job",
                "run",
                *APP,
                *options,
                "--put",
                source,
                "/readings.csv",
                *COLUMNS,
            ]
            seconds = timed(lambda: answers.add(federation.ctl(*command)))
            job = federation.json("job", "list")["jobs"][0]
            print(federation.ctl("job", "show", str(job["id"])), file=sys.stderr)
            federation.ctl("sync")
            return (
                seconds,
                job["predicted_seconds"],
                [share["site"] for share in job["sites"] if share["planned_bytes"]],
            )

        def run_fixed(names: tuple[str, ...]) -> float:
            federation.ctl("job", "allow", "groupby", ",".join(names))
            return run_job("--shares", ",".join(f"{name}=1" for name in names))[0]

        slow_down(tasks, source)
        federation.ctl("site", "measure")
        single = {name: run_fixed((name,)) for name in ("ES1", NEAREST)}
        equal = {names: run_fixed(names) for names in itertools.combinations(SITES, BETA)}
        federation.ctl("job", "allow", "groupby", "all")
        rounds = [run_job("--beta", str(BETA)) for _ in range(settings.rounds)]
        (groupby,) = (app for app in federation.json("job", "apps")["apps"] if app["name"] == "groupby")
    if len(answers) != 1:
        raise SystemExit("bench: the jobs' results differ")
    seconds, predicted = median(each[0] for each in rounds), median(each[1] for each in rounds)
    optimum = model_seconds(source.stat().st_size, {site["site"]: site["rate"] for site in groupby["sites"]})
    figures = [
        (f"JRAP: {', '.join(rounds[-1][2])}", seconds, ABSENT),
        ("Its prediction", predicted, "0.83 to 1.20"),
        ("The model's optimum", optimum, "0.87"),
        ("All on the nearest site", single[NEAREST], "2"),
        ("All on the best site", single["ES1"], ABSENT),
        ("Equal shares, the mean of any three", mean(equal.values()), "1.3"),
        ("Equal shares, the best three", min(equal.values()), "1.3"),
    ]
    print(f"\n## An end-to-end job\n\n{source.stat().st_size / 1e6:.0f} MB, until the result is printed.")
    print_table(
        ["Way", "Seconds", "/ JRAP", "Target"],
        [[way, f"{value:.1f}", ratio(value, seconds), goal] for way, value, goal in figures],
    )


def run_dispersion(_settings: Settings) -> None:
    print()
    subprocess.run([BIN / "atlas-sim", *sorted(LARGE_SCENARIO.parent.glob("dispersion*.conf"))], check=True)


def run_planning(settings: Settings) -> None:
    subprocess.run(
        [BIN / "atlas-sim", "--time", "-o", settings.scratch, LARGE_SCENARIO],
        stdout=subprocess.DEVNULL,
        check=True,
    )
    with (settings.scratch / "large.csv").open() as file:
        rows = [
            [row["job"], f"{float(row['planning_seconds']) * 1000:.2f}", "under 5"]
            for row in csv.DictReader(file)
            if row["strategy"] == "jrap"
        ]
    print("\n## One placement among 10,000 sites\n\nThe mean of some hundred that queue behind each other.")
    print_table(["Sites to choose", "ms", "Target"], rows)
