"""Policies and settings stay as they were set, and say so where they have no effect."""

import os

import pytest

import rig

POLICY = {"layout": "records", "replicas": "2", "trash": "7d", "quota": "1G"}


@pytest.mark.parametrize("tool", [("rsync", "-aX"), ("cp", "-a")], ids=lambda tool: tool[0])
def test_copying_into_a_directory_leaves_its_policy(fed, mnt, tmp_path, tool):
    (top := mnt.path / "d").mkdir()
    fed.ctl("policy", "set", top, *(f"{key}={value}" for key, value in POLICY.items()))
    (tmp_path / "f").write_text("reading")
    os.setxattr(tmp_path, "user.origin", b"field")
    (other := mnt.path / "other").mkdir()
    os.setxattr(other, "user.atlas.replicas", b"1")
    for source in (other, tmp_path):
        rig.run(*tool, f"{source}/.", top)
    assert POLICY.items() <= fed.json("policy", "get", top).items()
    assert {key: os.getxattr(top, f"user.atlas.{key}").decode() for key in POLICY} == POLICY
    assert os.listxattr(top) == ["user.origin"]
    os.removexattr(top, "user.atlas.replicas")
    assert os.getxattr(top, "user.atlas.replicas") == b"1"
