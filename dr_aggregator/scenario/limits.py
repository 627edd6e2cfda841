"""The largest runs that are accepted, checked before any memory is taken for them."""

from collections.abc import Sequence

from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError
from dr_aggregator.loop.modes import MODES
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market.offers import MAX_CENTRAL_LOAD_PERIODS

MOST_LOAD_PERIODS = 400_000_000  # in one process, at about 30 bytes each
MOST_LOAD_DAYS = 200_000_000  # of loads whose stays are drawn for the whole run
MOST_GENERAL_SIZE = 50_000_000  # polytopes × periods squared
MOST_BUS_PERIODS = 2_000_000


def load_periods(fleets: Sequence[FleetSettings], run: RunSettings) -> int:
    """Estimate the size of one horizon's sets."""
    return round(sum(fleet.rows(run.horizon_hours) for fleet in fleets) * run.timeline.horizon)


def check_fleets(fleets: Sequence[FleetSettings], run: RunSettings, sharded: bool) -> None:
    if sharded:
        return
    general = [fleet for fleet in fleets if fleet.kind == "polytope" or fleet.ramp_limit_kw is not None]
    daily = [
        fleet
        for fleet in fleets
        if fleet.kind in ("ev", "deferrable", "block") and not getattr(fleet, "log", None)
    ]
    days = (run.hours + run.horizon_hours) / 24 + 3
    smaller = "lower count or horizon_hours"
    for size, most, what, remedy in (
        (load_periods(fleets, run), MOST_LOAD_PERIODS, "loads × periods", f"{smaller}, or add [dask]"),
        (
            sum(f.count for f in daily) * days,
            MOST_LOAD_DAYS,
            "loads × days",
            "lower count or hours, or add [dask]",
        ),
        (
            load_periods(general, run) * run.timeline.horizon,
            MOST_GENERAL_SIZE,
            "polytopes × periods²",
            smaller,
        ),
        (
            load_periods(fleets, run) * MODES[run.mode].sees_every_load,
            MAX_CENTRAL_LOAD_PERIODS,
            "loads × periods in the central mode",
            smaller,
        ),
    ):
        if size > most:
            raise InputError(
                f"count: the run comes to {size:,.0f} {what}, and the limit is {most:,}; {remedy}"
            )


def check_grid(buses: int, run: RunSettings) -> None:
    if (size := buses * run.timeline.horizon) > MOST_BUS_PERIODS:
        raise InputError(
            f"{size:,} buses × periods are above the limit of {MOST_BUS_PERIODS:,}; lower horizon_hours"
        )
