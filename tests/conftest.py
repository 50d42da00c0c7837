import os
import subprocess
import sys
from pathlib import Path

import pytest

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's recordings, which may not be copied into the project."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("needs the recordings in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def bmsd():
    """Run the command line as a user would, and check its exit code."""

    def run(*arguments, code=0, **options):
        command = [sys.executable, "-m", "bmsd", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def calce_bundle(shared, bmsd, tmp_path_factory):
    """The circuit of the CALCE INR18650-20R, with its EKF and observer."""
    from bmsd.bundle import load_bundle

    folder, logs = tmp_path_factory.mktemp("calce") / "model", shared / "data/cells/calce_inr18650_20r/train"
    bmsd("train", logs, "--capacity-ah", 2, "--method", "ekf", "--output", folder)
    return load_bundle(str(folder))
