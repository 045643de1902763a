"""What `make deps` says on a system without apt. Each test gives it a PATH of chosen programs."""

import re
import shutil

import pytest

import rig

TABLE = (rig.CHECKOUT / "scripts/libraries.txt").read_text()
LIBRARIES = [line.split()[:2] for line in TABLE.splitlines() if not line.startswith("#")]


class System:
    def __init__(self, directory):
        self.directory = directory
        (directory / "dirname").symlink_to(shutil.which("dirname"))
        self.add("cc", "pkg-config", "protoc-c", "fusermount3")

    def add(self, *programs, script="exit 0"):
        for program in programs:
            (self.directory / program).write_text(f"#!/bin/sh\n{script}\n")
            (self.directory / program).chmod(0o755)

    def remove(self, *programs):
        for program in programs:
            (self.directory / program).unlink()

    def deps(self, *groups):
        script = rig.CHECKOUT / "scripts/deps.sh"
        result = rig.run(script, *groups, env={"PATH": str(self.directory)}, check=False)
        return result.returncode, result.stderr


@pytest.fixture
def system(tmp_path):
    """One that has all that the build needs."""
    return System(tmp_path)


def test_nothing_is_said_when_nothing_is_missing(system):
    assert system.deps("build") == (0, "")


def test_only_the_missing_libraries_are_named(system):
    system.add("pkg-config", script="case $2 in grpc | fuse3) exit 1 ;; esac")
    status, message = system.deps("build")
    assert status == 1
    assert message.splitlines()[1:] == [
        "  libfuse 3, with its headers (pkg-config: fuse3; Debian: libfuse3-dev)",
        "  gRPC, with its headers (pkg-config: grpc; Debian: libgrpc-dev)",
    ]


def test_a_bare_system_is_told_of_everything(system):
    system.remove("cc", "pkg-config", "protoc-c", "fusermount3")
    status, message = system.deps("build")
    assert status == 1
    for name in ["C compiler", "pkgconf", "protoc-c", "fusermount3", *(package for _, package in LIBRARIES)]:
        assert name in message


def test_protoc_serves_only_with_its_plugin(system):
    system.remove("protoc-c")
    system.add("protoc")
    assert system.deps("build")[0] == 1
    system.add("protoc-gen-c")
    assert system.deps("build") == (0, "")


def test_dpkg_without_apt_is_not_taken_for_debian(system):
    system.add("dpkg-query")
    assert system.deps("build") == (0, "")


def test_other_groups_are_named_and_do_not_stop_the_task(system):
    status, message = system.deps("build", "test")
    assert status == 0
    assert "python3-pytest" in message


def test_the_debian_package_is_built_with_every_library():
    control = (rig.CHECKOUT / "debian/control").read_text().split("\n\n")[0]
    assert {package for _, package in LIBRARIES} <= set(re.findall(r"^ (lib\S+|zlib\S+),", control, re.M))
