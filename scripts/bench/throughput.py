"""Reads and writes of one large file, on every target in turn."""

import os
import re
import sys
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

import targets
from report import print_table
from targets import ATLASFS_OPTIONS, MERGERFS_COMMON, MERGERFS_OPTIONS, Settings
from workloads import WORKLOADS, Workload, measure_all

SEQUENTIAL_GOAL, RANDOM_GOAL, MERGERFS_GOAL = 0.9, 0.7, 1.0
FIRST_PASSTHROUGH_KERNEL = (6, 9)

Samples = dict[str, list[float]]  # By the name of the target, one for each round.


def collect(settings: Settings) -> dict[Workload, Samples]:
    results: dict[Workload, Samples] = {workload: defaultdict(list) for workload in WORKLOADS}
    with ExitStack() as stack:
        order = [targets.native(settings.scratch)]
        order += [stack.enter_context(targets.mergerfs(settings.scratch, name)) for name in MERGERFS_OPTIONS]
        order += [stack.enter_context(targets.atlasfs(settings.scratch, name)) for name in ATLASFS_OPTIONS]
        for number in range(settings.rounds):
            print(f"round {number + 1} of {settings.rounds}", file=sys.stderr)
            first = number * len(order) // settings.rounds
            for target in order[first:] + order[:first]:
                for workload, speed in measure_all(target, settings.size_mib).items():
                    results[workload][target.name].append(speed)
    return results


def with_spread(speeds: list[float]) -> str:
    return f"{median(speeds):,.0f} ±{(max(speeds) - min(speeds)) / 2 / median(speeds):.0%}"


def ratios(workload: Workload, samples: Samples) -> list[str]:
    speed = {name: median(speeds) for name, speeds in samples.items()}
    best = max(MERGERFS_OPTIONS, key=speed.__getitem__)
    return [
        workload.name,
        f"{speed['atlasfs'] / speed['native']:.2f}",
        f"{RANDOM_GOAL if workload.is_random else SEQUENTIAL_GOAL:.2f}",
        f"{speed['atlasfs nopassthrough'] / speed[best]:.2f}",
        f"{MERGERFS_GOAL:.2f}",
        best.removeprefix("mergerfs "),
    ]


def can_pass_through() -> bool:
    kernel = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return os.geteuid() == 0 and kernel >= FIRST_PASSTHROUGH_KERNEL


def run(settings: Settings) -> None:
    results = collect(settings)
    names = ["native", *MERGERFS_OPTIONS, *ATLASFS_OPTIONS]
    print(
        f"\n## Throughput\n\nMiB/s from fio on a file of {settings.size_mib} MiB: the median of "
        f"{settings.rounds} interleaved rounds, ± half their range.\n"
        "Writes include the final fsync. Writes and cold reads start with the file dropped from the page\n"
        "cache, above FUSE and below it. Warm reads follow one full read."
    )
    print_table(
        ["Workload", *names],
        [[load.name, *(with_spread(samples[name]) for name in names)] for load, samples in results.items()],
    )
    print_table(
        [
            "Workload",
            "atlasfs / native",
            "Target",
            "nopassthrough / best mergerfs",
            "Target",
            "Best mergerfs",
        ],
        [ratios(load, samples) for load, samples in results.items()],
    )
    print(f"\nmergerfs runs with `{MERGERFS_COMMON}` and:\n")
    for name, options in MERGERFS_OPTIONS.items():
        print(f"- {name}: `{options}`")
    if not can_pass_through():
        print("\nPassthrough needs root and Linux 6.9, so both atlasfs columns ran without it.")
