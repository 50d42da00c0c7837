"""`bmsd run` and `bmsd demo`, as a user starts them."""

import contextlib
import csv
import json
import logging
import os
import signal
import socket
import subprocess
import sys

import pytest

from bmsd.cli import main
from bmsd.config.service import HttpConfig
from bmsd.service.web import server
from tests.service.rig import Process, pack_toml, until, write_config, write_table


def test_the_demo_shows_soc_falling_and_a_class(tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    environment = {**os.environ, "HOME": str(home), "TMPDIR": str(home), "XDG_STATE_HOME": str(home)}
    with Process(tmp_path / "out", "demo", "--port", 0, "--speed", 200, env=environment) as demo:
        until(lambda: ", class " in demo.output.partition("status")[2])
        pack, metrics = demo.http.get("/api/v1/packs/demo").json(), demo.http.get("/metrics").text
        socs = [soc for soc in demo.http.get("/api/v1/packs/demo/history").json()["soc"] if soc is not None]
        with demo.http.stream("GET", "/api/v1/stream") as stream:
            events = (json.loads(line[6:]) for line in stream.iter_lines() if line)
            assert next(events)[0]["time_s"] < next(events)[0]["time_s"]
            assert demo.stop(signal.SIGINT) == 0  # an open stream does not hold it up
    assert pack["simulated"]
    assert pack["soh_class"] in (2, 3, 4)
    assert socs[-1] < socs[30] - 0.02
    assert 'bmsd_soh_class{pack="demo"}' in metrics
    assert "SIMULATED" in demo.output
    assert "Traceback" not in demo.output
    assert not list(home.iterdir())


def test_run_tells_systemd_survives_idle_clients_and_stops_cleanly(tmp_path, bmsd):
    config = write_config(tmp_path)
    with contextlib.ExitStack() as stack:
        systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(f"\0bmsd-test-{os.getpid()}")
        systemd.settimeout(60)
        environment = {**os.environ, "NOTIFY_SOCKET": f"@bmsd-test-{os.getpid()}"}
        daemon = stack.enter_context(
            Process(tmp_path / "out", "run", "--config", config, "--port", 0, env=environment)
        )
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert "another bmsd" in bmsd("run", "--config", config, "--port", 0, code=2).stderr

        requests = (b"", b"GET / HTTP/1.1\r\nHost:", b"GET /api/v1/stream HTTP/1.1\r\nHost: x\r\n\r\n")
        for index in range(server.MOST_CONNECTIONS + 100):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", daemon.port), 60))
            client.sendall(requests[index % 3])  # and never reads
            if index % 100 == 0:
                daemon.http.get("/healthz")
        until(lambda: daemon.http.get("/healthz").status_code == 200)
        until(lambda: len(os.listdir(f"/proc/{daemon.process.pid}/fd")) < server.MOST_CONNECTIONS + 30)  # noqa: PTH208
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.output


def test_following_a_log_agrees_with_estimate_and_leaves_no_state(tmp_path, bmsd):
    config, table = write_config(tmp_path), write_table(tmp_path / "drive.csv", 900)
    [pack] = json.loads(bmsd("run", "--config", config, "--log", table).stdout)
    bmsd("estimate", table, "--config", config, "--output", tmp_path / "offline.csv")
    with (tmp_path / "offline.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert pack["time_s"] == float(last["time_s"]) == 900
    assert pack["soc"] == pytest.approx(float(last["soc"]), abs=0.001)
    assert not (tmp_path / "state").exists()


def test_a_real_recording_stays_on_rest_when_asked(tmp_path, shared):
    leaf = shared / "data/can/nissan_leaf_62kwh"
    arguments = (
        "--config",
        leaf / "bmsd.toml",
        "--log",
        leaf / "drive_eco.candump.log.gz",
        "--stay",
        "--port",
        0,
    )
    with Process(tmp_path / "out", "run", *arguments) as daemon:
        until(lambda: daemon.output.endswith("]\n"))
        pack = daemon.http.get("/api/v1/packs/main").json()
        assert daemon.http.get("/readyz").status_code == 200
    assert pack["reference_soc"] == pytest.approx(0.919, abs=0.002)
    assert pack["soc"] == pytest.approx(0.919, abs=0.08)


@pytest.fixture
def refusal(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("bmsd.service.systemd.journal.configure", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(text, *arguments):
        with pytest.raises(SystemExit, match="2"):
            main(["run", "--config", str(write_config(tmp_path, text)), *arguments])
        [line] = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        ("[[pack]", [], ["bmsd.toml", "TOML"]),
        (pack_toml().replace("nmc-48v", "nmc-84v"), [], ["bmsd.toml", "nmc-84v"]),
        (pack_toml(more='method = "magic"'), [], ["bmsd.toml", "magic"]),
        (pack_toml().replace("virtual", "virtul"), [], ["bmsd.toml", "did you mean 'virtual'"]),
        (pack_toml(more='dbc = "bmsd.dbc"'), [], ["bmsd.dbc", "No such file"]),
        (pack_toml(more="output_id = 0x100"), [], ["bmsd.toml", "0x100 is an input"]),
        (pack_toml() + '[http]\ntoken = "two words"', [], ["bmsd.toml", "http.token"]),
        (pack_toml() + '[http]\nhost = "a..b"', [], ["bmsd.toml", "cannot listen"]),
        (pack_toml().replace("virtual", "socketcan"), ["--speed", "10"], ["bmsd.toml", "--speed needs vcan"]),
        (pack_toml() + '[mqtt]\nhost = "localhost"\npassword = "x"', [], ["bmsd.toml", "without username"]),
        (pack_toml() + '[mqtt]\nhost = "localhost"\ntopic = "a/#"', [], ["bmsd.toml", "mqtt.topic"]),
        (pack_toml() + '[mqtt]\nhost = "localhost"\ntls = true\nca_file = "no.pem"', [], ["no.pem", "TLS"]),
        (pack_toml(), ["--speed", "nan"], ["--speed"]),
        (pack_toml(), ["--stay"], ["--log"]),
        (pack_toml(), ["--log", "absent.log"], ["absent.log", "No such file"]),
        (pack_toml(), ["--log", "bmsd.toml"], ["bmsd.toml"]),
    ],
)
def test_bad_input_gets_one_message(refusal, text, arguments, words):
    message = refusal(text, *arguments)
    assert all(word in message for word in words), message


def test_a_taken_port_gets_one_message(refusal):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal(pack_toml() + f"[http]\nport = {taken.getsockname()[1]}")


@pytest.mark.parametrize(
    ("host", "token", "warns"), [("127.0.0.1", None, 0), ("0.0.0.0", None, 1), ("0.0.0.0", "t", 0)]
)
def test_other_addresses_without_a_token_get_a_warning(caplog, monkeypatch, host, token, warns):
    monkeypatch.setattr(server, "_bind", lambda listener, _: listener.bind(("127.0.0.1", 0)))
    with caplog.at_level(logging.WARNING):
        server.listen(HttpConfig(host=host, token=token)).close()
    assert caplog.text.count("has no token") == warns


@pytest.mark.parametrize(("interface", "expected"), [("socketcan", ""), ("virtual", "can")])
def test_python_can_is_imported_only_for_its_interfaces_and_never_with_pandas(tmp_path, interface, expected):
    config = tmp_path / "bmsd.toml"
    config.write_text(f'[[pack]]\nname = "main"\nmodel = "nmc-48v"\ninterface = "{interface}"\n')
    code = (
        "import pathlib, sys; from bmsd.service import modes; from bmsd.config import load_config; "
        "modes.assemble(load_config(pathlib.Path(sys.argv[1])), modes.Clock(1)); "
        "print(*{'can', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, config], text=True).strip() == expected
