"""What the command line does before any work starts."""

import subprocess
import sys


def test_help_imports_nothing_heavy():
    script = (
        "import sys, fieldbit.cli.main; print({'numpy', 'pydantic', 'fastapi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_init_never_overwrites(cli, small):
    assert "never overwrites" in cli("init", small, "--example", "paper", ok=False).stderr
    assert "fieldbit init" in cli("build", small / "nowhere", ok=False).stderr
