"""The largest runs that are accepted, checked before any memory is taken for them."""

from collections.abc import Mapping, Sequence

from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError
from dr_aggregator.loop.modes import MODES
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market.offers import MAX_CENTRAL_LOAD_PERIODS

MOST_LOAD_PERIODS = 400_000_000  # in one process, at about 30 bytes each
MOST_LOAD_DAYS = 200_000_000  # of loads whose stays are drawn for the whole run
MOST_GENERAL_SIZE = 50_000_000  # polytopes × periods squared
MOST_BUS_PERIODS = 2_000_000
MOST_SLOPES = 100_000_000  # sites × periods², at 8 bytes in each of a few copies
MOST_SITE_POLYTOPE_PERIODS = 50_000  # in the operator's LP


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


def check_sites(sites: Mapping[str, int], polytopes: Mapping[str, int], run: RunSettings) -> None:
    """Check the number of each aggregator's sites, and of the polytopes that they would bid."""
    mode, periods = MODES[run.mode], run.timeline.horizon
    several = [name for name, count in sites.items() if count > 1]
    for size, most, what, remedy in (
        (
            sum(sites[name] for name in several) * periods**2 * mode.takes_slopes,
            MOST_SLOPES,
            "sites × periods²",
            "lower horizon_hours, lengthen step_minutes, or use fewer buses",
        ),
        (
            sum(polytopes[name] for name in several) * periods * mode.bids_polytopes,
            MOST_SITE_POLYTOPE_PERIODS,
            "polytopes × periods in one LP",
            'use mode = "equilibrium", fewer buses, or a lower horizon_hours',
        ),
    ):
        if size > most:
            raise InputError(
                f"the {run.mode} mode comes to {size:,} {what}, and the limit is {most:,}; {remedy}"
            )


def check_answers(sites: Mapping[str, int], run: RunSettings, max_message_mb: float) -> None:
    """Check that the sites' slopes fit into one message over a socket."""
    periods, count = run.timeline.horizon, sum(count for count in sites.values() if count > 1)
    size_mb = count * periods * (periods + 3) / 2 * 8 * 4 / 3 / 1e6  # triangles and totals, in base64
    if run.mode == "equilibrium" and size_mb > max_message_mb:
        raise InputError(
            f"remote.max_message_mb: the answers of {count:,} sites come to {size_mb:,.3g} MB, and the limit "
            f"is {max_message_mb:g}; raise it, or keep the aggregator and the operator in this process"
        )


def check_grid(buses: int, run: RunSettings) -> None:
    if (size := buses * run.timeline.horizon) > MOST_BUS_PERIODS:
        raise InputError(
            f"{size:,} buses × periods are above the limit of {MOST_BUS_PERIODS:,}; lower horizon_hours"
        )
