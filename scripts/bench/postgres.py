"""A PostgreSQL server of one's own, on a socket in a directory. Tests use it too."""

import itertools
import os
import pwd
import signal
import subprocess
import time
from pathlib import Path

START_S = 60


class Postgres:
    """It ends with the process that made it."""

    def __init__(self, directory: Path, *settings: str) -> None:
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        if not versions:
            raise FileNotFoundError("PostgreSQL is not installed")
        self.programs = versions[-1].parent
        self.directory = directory
        self.settings = ["listen_addresses=", f"unix_socket_directories={directory}", *settings]
        self.numbers = itertools.count()
        self.prefix = ["setpriv", "--pdeathsig", "QUIT"]
        directory.mkdir()
        if os.geteuid() == 0:
            # It refuses to run as root.
            user = pwd.getpwnam("nobody")
            os.chown(directory, user.pw_uid, user.pw_gid)
            self.prefix += [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        initdb = [str(self.programs / "initdb"), "--no-sync", "--auth=trust", "--username=root", "data"]
        subprocess.run([*self.prefix, *initdb], cwd=directory, check=True, capture_output=True)
        self.start()
        self.sql("CREATE ROLE atlas LOGIN")

    def start(self) -> None:
        command = [str(self.programs / "postgres"), "-D", "data", *(f"--{each}" for each in self.settings)]
        with open(self.directory / "log", "ab") as log:
            self.process = subprocess.Popen([*self.prefix, *command], cwd=self.directory, stderr=log)
        deadline = time.monotonic() + START_S
        while subprocess.run([self.programs / "pg_isready", "-qh", self.directory], check=False).returncode:
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"PostgreSQL did not start: {(self.directory / 'log').read_text()}")
            time.sleep(0.02)

    def stop(self) -> None:
        """As in a crash."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    def sql(self, statement: str) -> None:
        psql = [str(self.programs / "psql"), "-Xqh", str(self.directory), "-U", "root", "postgres"]
        subprocess.run([*psql, "-c", statement], check=True)

    def new_database(self) -> str:
        """Its URL, for an owner who is no superuser."""
        name = f"catalog{next(self.numbers)}"
        self.sql(f"CREATE DATABASE {name} OWNER atlas STRATEGY file_copy")
        return f"postgresql://atlas@/{name}?host={self.directory}"
