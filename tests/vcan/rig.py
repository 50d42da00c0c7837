"""A gateway's surroundings: interfaces, a pack that talks, and a client of the daemon."""

import contextlib
import http.client
import importlib
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

DEPLOY = Path(__file__).parents[2] / "deploy"
RECOVERY_S = 5
TOKEN = "sesame"
FRAME = struct.Struct("=IB3x8s")


def sh(command, check=True):
    done = subprocess.run(command, shell=True, capture_output=True, text=True, check=False)
    assert not check or done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def until(condition, within_s=60, every_s=0.25):
    """Wait for a true value, and return it."""
    deadline = time.monotonic() + within_s
    while True:
        late = time.monotonic() > deadline
        with contextlib.suppress(ConnectionError):
            if value := condition():
                return value
        assert not late, f"not within {within_s} s"
        time.sleep(every_s)


def pid():
    return int(sh("systemctl show bmsd --property MainPID --value"))


def install(version):
    return sh(f"{DEPLOY}/install.sh {os.environ['BMSD_WHEELS']}/{version}/*.whl")


def mount_state():
    sh("mkdir -p /var/lib/bmsd && mount -o loop /var/tmp/bmsd-state.img /var/lib/bmsd")


def simulated(load, **scenario):
    importlib.invalidate_caches()  # the guest has no bmsd until the tests install it
    simulation = importlib.import_module("bmsd.simulation")
    return simulation.simulate(simulation.Scenario(load=simulation.Load[load], **scenario))


def add_vcan(channel):
    sh(f"ip link add {channel} type vcan && ip link set {channel} up")


def send(channel, can_id, data):
    with socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as raw:
        # Its own band of the transmit queue, which a test can leave open while it blocks the daemon's.
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 6)
        raw.bind((channel,))
        raw.send(FRAME.pack(can_id, len(data), data))


def _is_listening(pid):
    """It has its socket, and has gone to sleep on it."""
    with contextlib.suppress(OSError):
        has_socket = any(
            "socket" in str(link.readlink())
            for link in Path(f"/proc/{pid}/fd").iterdir()
            if int(link.name) > 2
        )
        return has_socket and ") S " in Path(f"/proc/{pid}/stat").read_text()


def candump(channel, count, quiet_s=3):
    """Start listening for BmsState. The result, called, gives (time, data) of up to `count` frames."""
    command = ["candump", "-L", "-n", str(count), "-T", str(quiet_s * 1000), f"{channel},6F0:7FF"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    until(lambda: process.poll() is not None or _is_listening(process.pid), every_s=0.02)

    def frames():
        lines = [line.split() for line in process.communicate(timeout=60)[0].splitlines()]
        return [(float(stamp.strip("()")), bytes.fromhex(frame.split("#")[1])) for stamp, _, frame in lines]

    return frames


def state_of(data):
    """BmsState, unpacked independently of bmsd."""
    bits = int.from_bytes(data, "little")
    soc = bits & 0x3FFF
    status = ("waiting", "converging", "ok", "degraded", "stale")[bits >> 45 & 7]
    return {"soc": None if soc == 0x3FFF else soc / 1e4, "status": status, "counter": data[6]}


class Battery(threading.Thread):
    """A simulated pack under a steady load. Its time stands still while it cannot or may not send."""

    CURRENT_A = 60

    def __init__(self, channel):
        super().__init__(daemon=True)
        self.channel = channel
        self.silent = self.without_voltage = self.stopped = False
        self._rows = simulated("CURRENT", c_rate=1, initial_soc=0.9, duration_s=None)

    def run(self):
        row, sent = next(self._rows), 0
        while not self.stopped:
            time.sleep(0.2)
            if self.silent:
                continue
            voltage = 0xFFFFFFFF if self.without_voltage else round(row.voltage_v * 1e5)
            with contextlib.suppress(OSError):
                send(self.channel, 0x100, struct.pack("<iI", round(row.current_a * 1e4), voltage))
                sent += 1
                if sent % 5 == 1:
                    send(self.channel, 0x101, struct.pack("<h", round(row.temperature_c * 100)))
                    row = next(self._rows)


class Client:
    def __init__(self, port):
        self.port = port
        self._headers = {"Content-Type": "application/json", "Authorization": f"Bearer {TOKEN}"}

    def get(self, path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request("GET", path, headers=self._headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def post(self, path, body):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)) as connection:
            connection.request("POST", path, json.dumps(body), self._headers)
            return connection.getresponse().status

    def pack(self, name="main"):
        return json.loads(self.get(f"/api/v1/packs/{name}")[1])

    def faults(self, name="main"):
        return {fault["code"] for fault in self.pack(name)["faults"]}

    def history(self, name="main", after_s=-1):
        return json.loads(self.get(f"/api/v1/packs/{name}/history?after_s={after_s}")[1])

    def metric(self, series):
        lines = self.get("/metrics")[1].splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(series)), None)

    def wait_ticks(self, count, name="main"):
        start_s = self.pack(name)["time_s"]
        until(lambda: self.pack(name)["time_s"] >= start_s + count)


def replayed(bmsd, table, config, port, fault=None):
    """A sped-up daemon of its own, fed by `bmsd replay`. Gives its last state and its history.

    `fault` must be logged meanwhile.
    """
    client = Client(port)
    command = [
        Path(sys.executable).with_name("bmsd"),
        "run",
        "--config",
        config,
        "--speed",
        "10",
        "--port",
        str(port),
    ]
    with (
        tempfile.TemporaryFile("w+") as journal,
        subprocess.Popen(command, stdout=journal, stderr=journal) as daemon,
    ):
        try:
            until(lambda: not client.faults())
            bmsd("replay", table, "--config", config, "--speed", 10)
            until(lambda: client.pack()["status"] == "stale")
            found = client.pack(), client.history()
        finally:
            daemon.terminate()
        assert daemon.wait() == 0
        journal.seek(0)
        assert fault is None or f": {fault}: " in journal.read()
    return found
