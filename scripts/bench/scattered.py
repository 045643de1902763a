"""A federation whose manager and sites are on different hosts. Its processes end with the hosts."""

import json
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hosts import Host
from targets import BIN, TIMEOUT_S


class Scattered:
    """Commands run on the manager's host."""

    def __init__(self, home: Path, manager: Host) -> None:
        self.home, self.manager, self.path = home, manager, home / "fed"
        manager.run(BIN / "atlasctl", "up", self.path, "--listen", manager.address)

    def ctl(self, *args: str | Path) -> str:
        return self.manager.run(BIN / "atlasctl", "-f", self.path, *args)

    def json(self, *args: str | Path) -> Any:
        return json.loads(self.ctl("--json", *args))

    def add_site(
        self, name: str, host: Host, root: Path, *options: str | Path, prefix: Sequence[str | Path] = ()
    ) -> None:
        """The root is seen only in its agent's own mount namespace, so others have to ask the agent."""
        self.ctl("invite", "--role=site", name, "-o", self.home / f"{name}.conf")
        (self.home / f"site-{name}").mkdir()
        self.start_site(name, host, root, *options, prefix=prefix)

    def start_site(
        self, name: str, host: Host, root: Path, *options: str | Path, prefix: Sequence[str | Path] = ()
    ) -> None:
        credentials, point = self.home / f"{name}.conf", self.home / f"site-{name}"
        hidden: list[str | Path] = [
            "unshare",
            "--mount",
            "sh",
            "-c",
            'mount --bind "$0" "$1" && shift && exec "$@"',
            root,
            point,
        ]
        agent: list[str | Path] = [BIN / "atlas-site", "--join", credentials, "--root", point, *options]
        with (self.home / f"{name}.log").open("ab") as log, host.entered():
            subprocess.run(["setsid", "--fork", *prefix, *hidden, *agent], stdout=log, stderr=log, check=True)
        deadline = time.monotonic() + TIMEOUT_S
        while not any(
            site["name"] == name and site["state"] == "up" and site["storage_bandwidth"]
            for site in self.json("status")["sites"]
        ):
            if time.monotonic() > deadline:
                raise SystemExit(f"bench: site {name} did not start\n{Path(log.name).read_text()}")
            time.sleep(0.1)
