"""The command as a user gets it."""

import os
import shutil
import subprocess
import sys

import httpx
import pytest
from PIL import Image

from tests.support.lengths import PATIENCE
from tests.support.needs import ROOT, program
from tests.support.services import wait_for


def copy_of_the_project(tmp_path):
    copy = tmp_path / "copy"
    for name in ("edge", "codegen", "host"):
        shutil.copytree(ROOT / name, copy / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(site, *arguments):
    """Fieldbit itself, afresh, on the tests' dependencies. Returns the options to run it with."""
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site]
    subprocess.run([*pip, *arguments], check=True)
    options = {"cwd": site.parent, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    script = "import fieldbit, fieldbit_edge; print(fieldbit.__file__, fieldbit_edge.__file__)"
    assert subprocess.check_output([sys.executable, "-c", script], **options).count(str(site)) == 2
    return options


@pytest.mark.soak
def test_a_small_demo_runs_when_installed_from_a_clones_path(small, tmp_path):
    site = tmp_path / "site"
    options = install(site, "--no-build-isolation", "--no-index", copy_of_the_project(tmp_path))
    command = [site / "bin/fieldbit", "demo", "--out", small]
    assert "18 stored" in subprocess.check_output(command, **options)
    assert Image.open(small / "map.png").width > 1000


@pytest.mark.soak
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    copy, site = copy_of_the_project(tmp_path), tmp_path / "site"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", copy], check=True, capture_output=True)
        [requirement] = (copy / "dist").glob("*.whl")
    else:
        git = [
            program("git"),
            "-C",
            copy,
            "-c",
            "user.name=tests",
            "-c",
            "user.email=tests@example.test",
        ]
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            subprocess.run(git + step, check=True, capture_output=True)
        requirement = f"git+{copy.as_uri()}"
    options = install(site, requirement)

    if source == "git":
        assert "750 stored" in subprocess.check_output([site / "bin/fieldbit", "demo"], **options)
    else:
        with subprocess.Popen(
            [site / "bin/fieldbit", "demo", "--serve", "--port", "0"],
            stdout=subprocess.PIPE,
            **options,
        ) as demo:
            try:
                url = next(line for line in demo.stdout if "live map" in line).split()[5]
                with httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE) as http:
                    assert "<canvas" in http.get("/").text and http.get("/static/map.js").is_success
                    wait_for(lambda: len(http.get("/v1/windows").json()["windows"]) > 3)
            finally:
                demo.terminate()
        assert demo.returncode == 0
    assert Image.open(tmp_path / "fieldbit-demo/map.png").width > 1000
