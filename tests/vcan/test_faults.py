"""Faults of the bus, the clock and the process. Each strikes the pack `main` and must spare `other`."""

import itertools
import os
import signal
import struct
import time

import pytest

from tests.vcan.rig import RECOVERY_S, Battery, add_vcan, candump, pid, send, sh, state_of, until

pytestmark = pytest.mark.vcan


def assert_unbroken(history):
    times = history["time_s"]
    assert times == list(range(int(times[0]), int(times[0]) + len(times)))
    assert None not in history["soc"]


@pytest.fixture
def client(gateway):
    before, start_s = pid(), gateway.client.pack("other")["time_s"]
    yield gateway.client
    assert pid() == before
    assert_unbroken(gateway.client.history("other", start_s - 1))
    assert not gateway.client.faults("other")


def assert_recovers(client):
    """In time, on REST and on the bus."""
    start = time.monotonic()
    until(lambda: client.pack()["soc"] is not None and not client.faults(), RECOVERY_S)
    until(lambda: any(state_of(data)["soc"] is not None for _, data in candump("can0", 1)()), RECOVERY_S)
    assert time.monotonic() - start < RECOVERY_S


def assert_stale_everywhere(client):
    until(lambda: client.pack()["status"] == "stale", 10)
    assert client.pack()["soc"] is None
    assert client.metric('bmsd_status{pack="main",status="stale"}') == 1
    assert client.metric('bmsd_soc_ratio{pack="main"}') is None
    assert (client.get("/healthz")[0], client.get("/readyz")[0]) == (200, 503)


def assert_stale_on_the_bus():
    state = state_of(candump("can0", 1)()[0][1])
    assert (state["status"], state["soc"]) == ("stale", None)


def test_interface_taken_down(client):
    sh("ip link set can0 down")
    assert_stale_everywhere(client)
    assert client.pack()["faults"] == [{"code": "link_down", "message": "the interface can0 is down"}]
    assert client.metric('bmsd_can_link_up{channel="can0"}') == 0
    sh("ip link set can0 up")
    assert_recovers(client)


@pytest.mark.parametrize("noticed", [True, False], ids=["slowly", "between_two_ticks"])
def test_interface_deleted_and_made_again(client, noticed):
    sh("ip link delete can0")
    if noticed:
        assert_stale_everywhere(client)
    add_vcan("can0")
    assert_recovers(client)


def test_silent_bus(client, gateway):
    gateway.battery.silent = True
    assert_stale_everywhere(client)
    assert_stale_on_the_bus()
    assert client.pack()["current_a"] is None
    gateway.battery.silent = False
    assert_recovers(client)


def test_one_signal_lost(client, gateway):
    gateway.battery.without_voltage = True
    assert_stale_everywhere(client)
    assert_stale_on_the_bus()
    signals = client.pack()["signals"]
    assert (signals["current"]["fresh"], signals["voltage"]["fresh"]) == (True, False)
    gateway.battery.without_voltage = False
    assert_recovers(client)


def test_error_frames_are_counted_and_never_decoded(client):
    start_s = client.pack()["time_s"]
    for _ in range(20):
        # Without its flag, "restarted" is 0x100: BmsInput.
        send("can0", 0x20000100, struct.pack("<iI", -3_000_000, 5_000_000))
    send("can0", 0x20000040, bytes(8))
    client.wait_ticks(2)
    assert client.metric('bmsd_can_errors_total{channel="can0",kind="restarted"}') == 20
    assert client.metric('bmsd_can_errors_total{channel="can0",kind="bus_off"}') == 1
    assert client.history(after_s=start_s)["current_a"][:2] == pytest.approx([Battery.CURRENT_A] * 2, abs=3)


def test_a_current_spike_does_not_move_the_soc(client):
    before = client.pack()
    send("can0", 0x100, struct.pack("<iI", 900_000_000, round(before["voltage_v"] * 1e5)))  # 90,000 A
    client.wait_ticks(2)
    assert_recovers(client)
    assert client.pack()["soc"] == pytest.approx(before["soc"], abs=0.01)


@pytest.mark.parametrize(
    ("block", "release"),
    [
        ("pfifo limit 0", "pfifo limit 10"),  # refuses every frame
        ("plug limit 100000", "plug release_indefinite"),  # takes them, as with no node to acknowledge
    ],
    ids=["full", "stuck"],
)
def test_transmit_queue(client, block, release):
    dropped = 'bmsd_can_output_frames_total{outcome="queue_full",pack="main"}'
    before = client.metric(dropped)
    sh(f"tc qdisc add dev can0 root handle 1: prio && tc qdisc add dev can0 parent 1:2 handle 2: {block}")
    try:
        until(lambda: client.metric(dropped) >= before + 3)
        assert client.faults() == {"transmit_blocked"}
        assert client.pack()["soc"] is not None
        sent = candump("can0", 3)
        sh(f"tc qdisc change dev can0 parent 1:2 handle 2: {release}")
        assert_recovers(client)
        counters = [state_of(data)["counter"] for _, data in sent()]
    finally:
        sh("tc qdisc delete dev can0 root")
    # No backlog follows: at most the one frame that the kernel took before it blocked, then a jump.
    steps = [(later - earlier) % 256 for earlier, later in itertools.pairwise(counters)]
    assert steps[0] > 3 if "plug" in block else steps[0] == 1
    assert steps[1] == 1


def step_clock(years):
    time.clock_settime(time.CLOCK_REALTIME, time.time() + years * 365 * 86400)


def test_clock_stepped_years_either_way(client):
    start_s = client.pack()["time_s"]
    for years in (10, -20, 10):
        step_clock(years)
        client.wait_ticks(2)
    history = client.history(after_s=start_s)
    assert_unbroken(history)
    assert len(history["time_s"]) < 12
    assert history["soc"][-1] == pytest.approx(history["soc"][0], abs=0.01)
    assert_recovers(client)


def test_process_stopped_and_continued(client):
    start_s = client.pack()["time_s"]
    daemon = pid()
    client.wait_ticks(1)  # the watchdog has just been fed
    os.kill(daemon, signal.SIGSTOP)
    try:
        sent = candump("can0", 3, quiet_s=8)
        time.sleep(1.5)
        step_clock(5)  # the waiting frames now carry stamps of two different eras
        time.sleep(1.6)
    finally:
        os.kill(daemon, signal.SIGCONT)
    times = [stamp for stamp, _ in sent()]
    step_clock(-5)
    assert times[2] - times[0] > 0.9  # no burst to make up for the missed seconds
    assert_unbroken(client.history(after_s=start_s))
    assert_recovers(client)


def test_a_flood_of_frames(client):
    flood = "cangen can0 -g 0 -i -I 101 -L 2 -D C409"
    client.wait_ticks(1)
    daemon = pid()
    os.kill(daemon, signal.SIGSTOP)
    try:
        sh(f"{flood} -n 15000")  # more than the receive buffer holds
    finally:
        os.kill(daemon, signal.SIGCONT)
    until(lambda: client.metric('bmsd_can_dropped_frames_total{channel="can0"}') > 0)
    sent = candump("can0", 2)
    sh(f"timeout 2 {flood}", check=False)
    assert len(sent()) == 2
    assert_recovers(client)
