"""Taking in a tree that already lies on a site."""

import subprocess
from pathlib import Path
from statistics import median

import targets
from report import ABSENT, figure, print_table
from targets import BIN, Settings
from trees import create, timed, verify

GOAL = 20_000
FILES_PER_DIRECTORY = 500
SCALE = 20


def measure(settings: Settings, directories: int) -> list[float]:
    tree = {f"file-{number}": b"%d" % number for number in range(FILES_PER_DIRECTORY)}

    def run_quietly(*command: str | Path) -> float:
        return timed(lambda: subprocess.run(command, stdout=subprocess.DEVNULL, check=True))

    with targets.atlasfs(settings.scratch, "atlasfs") as target:
        for number in range(directories):
            (directory := target.storage / "old" / str(number)).mkdir(parents=True)
            create(directory, tree)
        run_quietly("sync", "--file-system", target.storage)
        walk_s = run_quietly("find", target.storage / "old", "-printf", "%s\\n")
        seconds = [run_quietly(BIN / "atlasctl", "adopt", "a:old", target.path / "new") for _ in range(2)]
        verify(target.path / "new" / str(directories - 1), tree)
    return [directories * FILES_PER_DIRECTORY / each for each in (walk_s, *seconds)]


def run(settings: Settings) -> None:
    directories = max(1, SCALE * settings.files // FILES_PER_DIRECTORY)
    rounds = [measure(settings, directories) for _ in range(settings.rounds)]
    walk, first, again = (figure(median(rates)) for rates in zip(*rounds, strict=True))
    print(f"\n## Adoption\n\n{directories * FILES_PER_DIRECTORY:,} files whose inodes are cached.")
    rows = [["find", walk, ABSENT], ["adopt", first, f"{GOAL:,}"], ["adopt again", again, ABSENT]]
    print_table(["Work", "Files a second", "Target"], rows)
