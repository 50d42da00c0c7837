"""LFP behind a gateway that misses some of the pack's use."""

import numpy as np
import pytest

from bmsd.estimation.learning.cell import GAP_SIGMA
from bmsd.estimation.learning.gaps import hidden_charge_sigma, judge_gaps
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.thinning import UNTHINNED_ROWS
from tests.comparison import bench, missed

_DAY_ROWS = 40


def days(hidden_socs):
    """Four trips a day draw 0.4 and their gaps hide so much more, and then a charge ends at full."""
    drawn = np.concatenate([[0.02] * 20 + [-(0.4 + hidden) / 20] * 20 for hidden in (0, *hidden_socs)])
    place = np.arange(len(drawn)) % _DAY_ROWS
    return Rows(*np.zeros((len(Rows._fields), len(drawn))))._replace(
        drawn=drawn, after_gap=1.0 * np.isin(place, (0, 5, 10, 15)), missing=0.003 * (place == _DAY_ROWS - 1)
    )


def on_plateau(rows):
    return judge_gaps(rows, rows.drawn, np.full(rows.size, 0.3), np.full(rows.size, 1.0), flat=True)


@pytest.mark.parametrize(
    ("hidden_socs", "sigma"),
    [([0.22] * 4, 0.1), ([0.015] * 4, 0), ([0] * 4 + [0.3] + [0] * 4, 0), ([-0.3] * 4, 0)],
    ids=["each day", "within the count's error", "one outage", "charges"],
)
def test_charges_that_take_more_than_was_drawn_show_trips_in_the_gaps(hidden_socs, sigma):
    assert on_plateau(days(hidden_socs)).sigma == pytest.approx(GAP_SIGMA + sigma, abs=0.002)


@pytest.mark.parametrize(("outages", "sigma"), [(1, 0), (2, 0.07)])
def test_the_only_outages_of_a_gateway_that_is_always_on_say_little_of_its_next_restart(outages, sigma):
    rows = days([0] * 3 + [0.3] * outages)
    last_days = np.arange(rows.size) >= 4 * _DAY_ROWS
    rows = rows._replace(after_gap=1.0 * last_days * (np.arange(rows.size) % _DAY_ROWS == 5))
    assert on_plateau(rows).sigma == pytest.approx(GAP_SIGMA + sigma, abs=0.002)


def test_rows_that_the_memory_has_dropped_are_no_trips():
    assert on_plateau(days([0.3] * 25 + [0] * (UNTHINNED_ROWS // _DAY_ROWS + 1))).sigma == GAP_SIGMA


def test_a_start_at_full_is_not_tied_to_the_rows_before_and_raises_no_doubt():
    rows = days([0] * 4)
    mornings = np.arange(rows.size) % _DAY_ROWS == 0
    filled = rows._replace(missing=0.01 * mornings)
    assert on_plateau(rows).variances[_DAY_ROWS] < 0.01**2 < 0.5**2 < on_plateau(filled).variances[_DAY_ROWS]
    assert hidden_charge_sigma(filled, 0.4 * mornings) == 0
    assert hidden_charge_sigma(rows, 0.4 * mornings) > 0.03


def asleep(shared, name, seconds):
    build, table = missed.seen(shared, name, missed.charges)
    estimator = build()
    return missed.soc_figures(table[:seconds], *estimator.run(bench.samples(table[:seconds]))), estimator


def test_a_bus_whose_charges_are_never_seen_makes_no_offset_of_its_load(shared):
    (rmse, _, ok, wrong), estimator = asleep(shared, "scut-bus10", 160_000)
    assert abs(estimator.learned_cell.offset_c_rate) < 0.001
    assert (rmse < 3, ok > 95, wrong < 1) == (True, True, True)


@pytest.mark.slow
def test_a_bus_whose_charges_leave_no_sign_of_full_is_not_trusted_after_a_night(shared):
    (*_, wrong), estimator = asleep(shared, "scut-bus8", 250_000)
    assert wrong < 1
    assert estimator.learned_cell.gap_sigma > 0.02
