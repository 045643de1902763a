"""What `make install` puts in place. `make test-deb` and `make test-install` try it in a clean Debian."""

import os
import re
import shlex
import shutil
import socket

import pytest

import rig

PREFIX = "opt/atlas"


def make(target, stage):
    """With the programs under test, as they are."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    settings = [f"BUILD={rig.BIN.parent}", f"DESTDIR={stage}", f"PREFIX=/{PREFIX}"]
    rig.run("make", "--old-file=programs", target, *settings, cwd=rig.CHECKOUT, env=environment, umask=0o077)


def files_in(directory):
    return {path for path in directory.rglob("*") if path.is_file()}


def complete(prefix, line):
    words = [*line.replace("=", " = ").split(), *([""] if line.endswith(" ") else [])]
    script = f"""
        . {shlex.quote(f"{prefix}/share/bash-completion/completions/{words[0]}")}
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        $(complete -p "$1" | sed 's/.* -F //; s/ .*//') "$1" "${{@: -1}}" "${{@: -2:1}}"
        echo "${{COMPREPLY[@]}}"
    """
    environment = {"PATH": f"{prefix}/bin:/usr/bin:/bin"}
    done = rig.run("bash", "-c", script, "bash", *words, env=environment)
    assert not done.stderr
    return done.stdout.split()


def check_manual(prefix):
    pages = {
        path.stem: path.read_text().replace("\\-", "-") for path in (prefix / "share/man/man1").iterdir()
    }
    programs = {path.name for path in (prefix / "bin").iterdir()}
    commands = complete(prefix, "atlasctl ")
    assert {"up", "migrate", "doctor"} < set(commands)
    assert pages.keys() == programs | {f"atlasctl-{command}" for command in commands}
    for name, page in pages.items():
        assert re.search(rf"^\.SH NAME\n{name} - \w", page, re.MULTILINE), name
    for command in (["atlasfs"], ["atlas-gateway"], ["atlasctl", "job"]):
        options = re.findall(
            r"^  (-.*?)  ", rig.run(rig.BIN / command[0], *command[1:], "--help").stdout, re.M
        )
        assert options
        assert [each for each in options if f".TP\n\\fB{each}\\fR" not in pages["-".join(command)]] == []
    assert "\\fBaccess=agent\\fR\nreach every site through its agent" in pages["atlasfs"]


def check_completion(prefix):
    for line, offered in {
        "atlasctl -f up mi": ["migrate"],
        "atlasctl --json migrate /quakes --g": ["--geohash"],
        "atlasctl site re": ["remove", "resume"],
        "atlasctl trash ": ["list", "restore", "empty"],
        "atlasctl policy get ": [],
        "atlasctl invite --role ": ["site", "client", "admin"],
        "atlasctl invite --role=c": ["client"],
        "atlasctl -f ": [],
        "atlas-site --root /srv --jo": ["--join"],
        "atlasfs fed mnt -o ro,batch_": ["ro,batch_size=", "ro,batch_ms="],
    }.items():
        assert complete(prefix, line) == offered, line


def check_units(prefix):
    units = {path.name: path.read_text() for path in (prefix / "lib/systemd/system").iterdir()}
    assert units.keys() == {"atlas-mdm.service", "atlas-site@.service", "atlas-gateway.service"}
    for unit in units.values():
        program, *arguments = re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1].split()
        usage = rig.run(prefix / os.path.relpath(program, f"/{PREFIX}"), "--help").stdout
        assert [word for word in arguments if word.startswith("--") and f"{word}=" not in usage] == []


def test_install_puts_everything_below_its_prefix_and_uninstall_takes_it_away(tmp_path):
    prefix = tmp_path / PREFIX
    (other := prefix / "bin/other").parent.mkdir(parents=True)
    make("install", tmp_path)
    assert files_in(tmp_path) == files_in(prefix)
    assert [path for path in files_in(prefix) if path.stat().st_mode & 0o044 != 0o044] == []
    docs = prefix / "share/doc/atlasfs"
    links = re.findall(r"\]\((docs/[^)#]*)", (docs / "README.md").read_text())
    assert links
    assert [link for link in links if not (docs / link).is_file()] == []
    check_manual(prefix)
    check_completion(prefix)
    check_units(prefix)
    other.touch()
    make("uninstall", tmp_path)
    assert files_in(tmp_path) == {other}


def test_the_packages_have_the_version_of_the_programs():
    version = rig.run(rig.BIN / "atlasctl", "--version").stdout.split()[1]
    assert (rig.CHECKOUT / "debian/changelog").read_text().startswith(f"atlasfs ({version}) ")


def build_package(directory, name, files):
    """`files` has the text of each, by path. All can be executed."""
    control = f"Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: tests\nDescription: a stand-in\n"
    for path, text in (files | {"DEBIAN/control": control}).items():
        (file := directory / name / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(0o755)
    rig.run("dpkg-deb", "-Znone", "--build", directory / name)
    return directory / f"{name}.deb"


@pytest.mark.skipif(not shutil.which("dpkg"), reason="needs dpkg")
@pytest.mark.parametrize("order", [1, -1], ids=["after locate", "before locate"])
def test_the_client_package_keeps_updatedb_out_of_mounts_until_it_is_purged(tmp_path, order):
    programs = ("usr/sbin/updatedb.plocate", "usr/bin/updatedb.findutils")
    files = dict.fromkeys(programs, (rig.CHECKOUT / "scripts/install/updatedb.sh").read_text()) | {
        f"DEBIAN/{name}": (rig.CHECKOUT / f"debian/atlasfs-client.{name}").read_text()
        for name in ("preinst", "postrm")
    }
    client = build_package(tmp_path, "atlasfs-client", files)
    locate = build_package(tmp_path, "locate", dict.fromkeys(programs, '#!/bin/sh\necho $PRUNEFS "$@"\n'))
    (root := tmp_path / "root").joinpath("var/lib/dpkg/updates").mkdir(parents=True)
    (root / "var/lib/dpkg/status").touch()
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}

    def dpkg(*words):
        options = ("--force-script-chrootless", "--force-not-root", f"--log={tmp_path}/log")
        rig.run("dpkg", f"--root={root}", *options, *words, env=environment)

    def pruned():
        return [rig.run(root / each, "-v", env=environment | {"PRUNEFS": "nfs"}).stdout for each in programs]

    for package in (*(locate, client)[::order], client):
        dpkg("--install", package)
    assert pruned() == ["nfs --add-prunefs fuse.atlasfs -v\n", "nfs fuse.atlasfs -v\n"]
    dpkg("--purge", "atlasfs-client")
    assert pruned() == ["nfs -v\n"] * 2
    assert files_in(root / "usr") == {root / each for each in programs}


def test_a_daemon_tells_systemd_once_it_serves():
    with rig.Federation(sites=()) as fed, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        fed.up().down()
        fed.env["NOTIFY_SOCKET"] = str(fed.dir / "notify")
        systemd.bind(fed.env["NOTIFY_SOCKET"])
        systemd.settimeout(rig.COMMAND_TIMEOUT_S)
        fed.spawn("atlas-mdm", fed.path)
        assert systemd.recv(64) == b"READY=1"
        assert "serving federation" in fed.logs().split("atlas-mdm-0.log")[1]


def test_a_standby_tells_systemd_that_it_is_ready_too():
    with (
        rig.Federation(sites=(), catalog=rig.postgres().new_database()) as fed,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        first = fed.up().json("status")["manager"]
        fed.env["NOTIFY_SOCKET"] = str(fed.dir / "notify")
        systemd.bind(fed.env["NOTIFY_SOCKET"])
        systemd.settimeout(rig.COMMAND_TIMEOUT_S)
        fed.spawn("atlas-mdm", fed.path, "--listen", "127.0.0.2:" + first.rpartition(":")[2])
        assert systemd.recv(64) == b"READY=1"
        assert fed.json("status")["manager"] == first


@pytest.mark.root
def test_mount_a_mounts_a_line_of_fstab_once():
    """mount(8) looks only in the system's directories, so they get the programs in a private namespace."""
    script = """
        mount --bind "$1" /usr/local/bin
        mount --all --fstab fstab
        trap 'umount mnt' EXIT
        mount --all --fstab fstab
        findmnt --noheadings --output FSTYPE,VFS-OPTIONS --mountpoint "$PWD/mnt"
        cat mnt/kept
    """
    with rig.Federation(sites="a") as fed:
        fed.up().ctl("put", "-", "/kept", input="reading")
        fed.ctl("invite", "--role", "client", "laptop")
        (fed.dir / "mnt").mkdir()
        options = "_netdev,nofail,x-systemd.automount,x-systemd.idle-timeout=60,noexec"
        (fed.dir / "fstab").write_text(
            f"{fed.dir}/laptop.conf {fed.dir}/mnt fuse.atlasfs"
            f" {options},cache={fed.dir}/cache,pidfile={fed.dir}/run/mnt.pid 0 0\n"
        )
        done = rig.run("unshare", "--mount", "sh", "-ec", script, "sh", rig.BIN, cwd=fed.dir, env=fed.env)
        kind, flags, contents = done.stdout.split()
        assert (kind, contents) == ("fuse.atlasfs", "reading")
        assert "noexec" in flags.split(",")
