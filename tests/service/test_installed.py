"""The demo from an install outside the checkout, with only the daemon's own dependencies."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.service.rig import Process, until

ROOT = Path(__file__).parents[2]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_and_from_a_git_url(tmp_path):
    scripts = tmp_path / "venv/bin"
    run(sys.executable, "-m", "venv", scripts.parent)
    run(scripts / "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    for source in (*tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"):
        run(scripts / "pip", "install", "--no-compile", source)
        arguments = ("demo", "--port", 0, "--speed", 100)
        with Process(tmp_path / "out", *arguments, launcher=[scripts / "bmsd"], cwd=tmp_path) as demo:
            until(lambda: demo.http.get("/api/v1/packs/demo").json()["soh_class"], 180)
            assert all(demo.http.get(path).is_success for path in ("/", "/docs", "/metrics", "/readyz"))
            assert demo.stop() == 0
        run(scripts / "pip", "uninstall", "--yes", "bmsd")
