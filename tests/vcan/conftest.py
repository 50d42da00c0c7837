"""One installed service for the whole run: under emulation, each start of the daemon takes half a minute."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.vcan.rig import Battery, Client, add_vcan, install, mount_state, sh, until

MORE_PACKS = """
[[pack]]
name = "other"
model = "nmc-48v"
channel = "vcan1"
"""
# The tests' one addition to the service: a signal that makes its loop hang, as a bug would.
HANG = "import signal, time\nsignal.signal(signal.SIGUSR1, lambda *_: time.sleep(1e6))\n"


@pytest.fixture(scope="session")
def leaf(shared):
    folder = Path("/etc/bmsd-leaf")
    sh(f"cp -r {shared}/data/can/nissan_leaf_62kwh {folder}")
    sh(f"chmod -R a+rX {folder}")
    return folder


@pytest.fixture(scope="session")
def service(request):
    """Installed as the manual says, and started before its interface `can0` exists."""
    if not os.environ.get("BMSD_DISPOSABLE"):
        pytest.fail("these tests change the machine; run them with tests/vcan/run")
    install("old")
    assert sh("systemctl is-active bmsd", check=False).strip() == "inactive"

    packs = MORE_PACKS
    try:
        leaf = request.getfixturevalue("leaf")
    except pytest.skip.Exception:
        pass  # only the test of that recording is skipped
    else:
        settings = 'name = "leaf"\nchannel = "vcan2"\noutput_id = 0x6F0'
        packs += (
            (leaf / "bmsd.toml")
            .read_text()
            .replace('name = "main"', settings)
            .replace('dbc = "', f'dbc = "{leaf}/')
        )
    with Path("/etc/bmsd/bmsd.toml").open("a") as config:
        config.write(packs)

    sh("mkdir -p /opt/bmsd-tests /etc/systemd/system/bmsd.service.d")
    Path("/opt/bmsd-tests/sitecustomize.py").write_text(HANG)
    Path("/etc/systemd/system/bmsd.service.d/tests.conf").write_text(
        "[Service]\nEnvironment=PYTHONPATH=/opt/bmsd-tests\n"
    )
    sh("mkfs.ext4 -q /var/tmp/bmsd-state.img 4M")  # a disk of its own, to fill and to cut off
    mount_state()
    add_vcan("vcan1")
    add_vcan("vcan2")
    sh("systemctl daemon-reload && systemctl enable --now bmsd")

    rig = SimpleNamespace(client=Client(9810), battery=Battery("can0"), other=Battery("vcan1"))
    rig.at_start = until(rig.client.pack)
    add_vcan("can0")
    rig.battery.start()
    rig.other.start()
    yield rig
    rig.battery.stopped = rig.other.stopped = True
    sh("systemctl disable --now bmsd")


@pytest.fixture
def gateway(service):
    """The service with both packs estimating and sending, and its journal shown if the test fails."""
    client = service.client
    service.battery.silent = service.battery.without_voltage = False
    until(lambda: all(client.pack(name)["soc"] is not None for name in ("main", "other")))
    until(lambda: client.metric('bmsd_can_output_frames_total{outcome="sent",pack="main"}'))
    return service


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and item.get_closest_marker("vcan") and os.environ.get("BMSD_DISPOSABLE"):
        report.sections.append(("journal", sh("journalctl -u bmsd -n 40 -o short-monotonic", check=False)))
    return report
