"""What is dispatched is delivered, and a reserve is met as often as it says."""

import itertools

import pytest

from tests.judges.delivery import ALL, SWITCHING, TARIFF, calls, compared, smard

pytestmark = pytest.mark.slow


def delivers(folder, seed, **keys):
    ideal, switching, disturbed = (
        compared(folder, d, seed, mode="equilibrium", **keys) for d in ("", SWITCHING, ALL)
    )
    assert switching["undelivered"] <= 0.01 and disturbed["undelivered"] <= 0.05
    assert switching["saving"] >= 0.85 * ideal["saving"] > 0
    assert switching["comfort_kh"] == switching["unserved_kwh"] == 0
    assert disturbed["comfort_kh"] < 0.2 * disturbed["comfort_alone_kh"]  # 7% of the units are on their own


def test_tracking_delivers_on_a_tariff(tmp_path):
    delivers(tmp_path, 0, price=TARIFF)


def test_tracking_delivers_on_real_prices(tmp_path, real_data):
    delivers(
        tmp_path, 21, price=smard(real_data / "prices" / "smard_prices_2024.csv"), start="2024-08-20T03:00:00"
    )


@pytest.mark.parametrize(("probability", "first_seed"), [(0.7, 100), (0.9, 200), (0.97, 300)])
def test_calls_are_met_as_often_as_promised(tmp_path, probability, first_seed):
    keys = {"minutes": 60, "hours": 168, "count": 30, "mode": "equilibrium"}
    rows = calls(tmp_path, ALL, itertools.count(first_seed), probability, "absorb", **keys)
    assert len(rows) >= 500
    assert (rows["met"] == (rows["delivered_mw"] >= rows["offered_mw"])).all()
    assert rows["met"].mean() == pytest.approx(probability, abs=0.04)
    assert rows["offered_mw"].sum() > 0.7 * rows["delivered_mw"].sum()  # 100% would pass at 0.97 otherwise
