"""A daemon on a hand-turned clock, and the real process."""

import contextlib
import csv
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import cantools
import httpx

from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.link.base import Sent
from bmsd.config import load_config
from bmsd.resources import DBC_PATH
from bmsd.service.assembly import assemble
from bmsd.simulation import Load, Scenario, simulate

SHIPPED_DBC = cantools.database.load_file(DBC_PATH)


def pack_toml(name="main", more=""):
    return (
        f'[[pack]]\nname = "{name}"\nmodel = "nmc-48v"\ninterface = "virtual"\nchannel = "{name}"\n{more}\n'
    )


def write_config(folder, text=None):
    path = Path(folder) / "bmsd.toml"
    path.write_text(f'{text or pack_toml()}\n[state]\ndirectory = "state"\n', "utf-8")
    return path


def drive(**scenario):
    return simulate(Scenario(**{"load": Load.HYBRID, "initial_soc": 0.8, "duration_s": None, **scenario}))


def write_table(path, seconds):
    rows = drive()
    with path.open("w") as file:
        file.write("time_s,current_a,voltage_v,temperature_c\n")
        csv.writer(file).writerows(next(rows)[:4] for _ in range(seconds))
    return path


class Rig:
    """Feeds each pack's decoder with real frames, and keeps what the daemon sends."""

    def __init__(self, folder, text=None):
        self.config = load_config(write_config(folder, text))
        self.daemon = assemble(self.config)
        self.pack = next(iter(self.daemon.packs.values()))
        self.now_s = 0
        self.sent = []
        self._encoders = {pack.name: InputEncoder(pack) for pack in self.config.packs}
        for link in self.daemon.links:
            link.send = self._send
        self.daemon.step(0)

    def _send(self, now_s, frame):
        self.sent.append((now_s, frame.word, frame.data))
        frame.report(Sent.SENT)

    def run(self, seconds, rows=None, packs=None):
        """Without rows, the bus is silent. Returns the last row."""
        row = None
        for _ in range(seconds):
            self.now_s += 1
            row = rows and next(rows)
            for name in (packs or self.daemon.packs) if row else ():
                for frame in self._encoders[name].frames(row.sample._replace(time_s=self.now_s), row.soc):
                    self.daemon.packs[name].decoder.take(frame)
            self.daemon.step(self.now_s)
        return row


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def until(condition, within_s=60):
    deadline = time.monotonic() + within_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not within {within_s} s"
        time.sleep(0.05)
    return value


class Process:
    """`bmsd ARGUMENTS`, with its output in a file and a client for its HTTP port."""

    def __init__(self, output, *arguments, launcher=(sys.executable, "-m", "bmsd"), **options):
        self._output = output
        with output.open("w") as file:
            command = [*launcher, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **options)

    @property
    def output(self):
        return self._output.read_text()

    def __enter__(self):
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.process.kill)
            until(lambda: self.process.poll() is not None or "http://" in self.output)
            assert self.process.poll() is None, self.output
            self.url = re.search(r"http://[\d.]+:\d+", self.output)[0]
            self.port = int(self.url.rpartition(":")[2])
            self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
            self.http.get("/healthz")
            on_failure.pop_all()
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(60)

    def __exit__(self, *_):
        self.http.close()
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.process.kill()
