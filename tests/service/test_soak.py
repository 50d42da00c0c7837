"""Thirty simulated days through the daemon's own loop."""

import asyncio
import gc
import itertools
import logging
import sys
from pathlib import Path

import pytest

from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.config import load_config
from bmsd.service.assembly import assemble
from bmsd.service.playback import follow_log
from bmsd.service.runner import saved_state
from bmsd.service.view import describe
from tests.service.rig import drive, write_config

DAYS, DAY_S, DRIVEN_S = 30, 86400, 3600
TRUE_SOH = 0.875


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@pytest.mark.slow
def test_thirty_days_leave_memory_flat_and_the_filter_sound(tmp_path, caplog):
    """An hour of hard driving a day. Parked, the pack sends only its temperature; every second ticks."""
    caplog.set_level(logging.CRITICAL)
    config = load_config(write_config(tmp_path))
    daemon = assemble(config)
    [pack] = daemon.packs.values()
    encoder, rows = InputEncoder(pack.config), drive(soh=TRUE_SOH)
    days = []

    def frames():
        for day in range(DAYS):
            worst, outside, before = 0.0, 0, None
            for second, row in enumerate(itertools.islice(rows, DRIVEN_S), 1):
                sample = row.sample._replace(time_s=day * DAY_S + second)
                yield from encoder.frames(sample)[:2]  # one frame of each message
                if second > 600:
                    error = abs(pack.value("soc") - before.soc)
                    worst, outside = (
                        max(worst, error),
                        outside + (error > 3 * pack.value("soc_sigma") + 0.002),
                    )
                before = row
            view = describe(pack)
            for second in range(DRIVEN_S + 600, DAY_S + 1, 600):
                yield from encoder.frames(
                    sample._replace(time_s=day * DAY_S + second, current_a=None, voltage_v=None)
                )
            gc.collect()
            days.append((worst, outside / DRIVEN_S, view, sys.getallocatedblocks(), resident_bytes()))

    with saved_state(daemon, config.state):
        asyncio.run(follow_log(daemon, {pack.name: frames()}))

    worst, outside, views, blocks, resident = zip(*days, strict=True)
    print(f"worst SOC error {max(worst):.4f}, outside 3 sigma {max(outside):.3f}, SOH {views[-1]['soh']:.3f}")
    print(
        f"growth: {blocks[-1] - blocks[2]} blocks, {resident[-1] - resident[2]} bytes; {pack.saver.outcomes}"
    )
    assert daemon.ticks >= DAYS * DAY_S - 1
    assert max(worst) < 0.03
    assert all(0 < view["soc_sigma"] < 0.03 for view in views)
    assert views[-1]["soh"] == pytest.approx(TRUE_SOH, abs=0.03)
    assert blocks[-1] - blocks[2] < 200 * DAYS  # this test keeps about a hundred a day
    assert resident[-1] - resident[2] < 2 << 20
    assert 0 < pack.saver.outcomes["saved"] <= DAYS * config.state.saves_per_day
    assert not pack.saver.outcomes["failed"]
