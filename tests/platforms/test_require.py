"""scripts/require.sh on a make-believe machine, whose Java is old and whose apt-get brings a new one."""

import shutil

import pytest

from tests.platforms.tools import ROOT, run

pytestmark = pytest.mark.platform


def require_java(machine, *, uid, status):
    programs = {
        "java": 'read version < installed; echo "openjdk version \\"$version\\" 2025-04-15" >&2',
        "apt-get": "echo 17.0.15 > installed",
        "id": f"echo {uid}",
        "sudo": "exit 1",  # it wants a password
    }
    for name, script in programs.items():
        (machine / name).write_text(f"#!/bin/sh\n{script}\n")
        (machine / name).chmod(0o755)
    for name in ("sh", "sed", "grep"):
        (machine / name).symlink_to(shutil.which(name))
    (machine / "installed").write_text("1.8.0_402\n")
    command = [machine / "sh", ROOT / "scripts/require.sh", "java"]
    return run(command, cwd=machine, env={"PATH": str(machine)}, status=status)


def test_root_gets_a_newer_java(tmp_path):
    done = require_java(tmp_path, uid=0, status=0)

    assert done.stdout == f"{tmp_path / 'java'}\n"
    assert (tmp_path / "installed").read_text() == "17.0.15\n"


def test_a_user_who_may_not_install_is_told_what_to_type(tmp_path):
    done = require_java(tmp_path, uid=1000, status=1)

    assert "sudo apt-get install" in done.stderr
    assert (tmp_path / "installed").read_text() == "1.8.0_402\n"
