"""Corrections within a period: the loads that can make up for those that miss, at each site by itself."""

from collections.abc import Collection, Generator
from typing import Any

import numpy as np

from dr_aggregator.errors import RunError
from dr_aggregator.loop.delivery.forms import Heard, Round
from dr_aggregator.loop.messages import Request, Response
from dr_aggregator.loop.sites.siting import Siting


def run_period(
    step: int, setpoints: dict[str, Any], tracked: Collection[str], corrections: int, siting: Siting
) -> Generator[Round, Heard, dict[str, Any]]:
    """Send the setpoints, correct the `tracked` loads so many times, and return every load's report."""
    others = [load for load in setpoints if load not in tracked]
    heard = yield Round("setpoints", setpoints, {"report": others, "response": tracked})
    reports = dict(heard.get("report", {}))
    for number in range(1, corrections + 1 if tracked else 0):
        progress = {load: _progress(heard["response"][load], load, siting) for load in tracked}
        excess, down, up = (siting.summed({load: p[row] for load, p in progress.items()}) for row in range(3))
        room = np.where(excess > 0, down, up)
        shares = np.clip(-excess / np.where(room > 0, room, np.inf), -1.0, 1.0)
        requests = {
            load: Request.send(step=step, number=number, shares=siting.at_own_buses(load, shares))
            for load in tracked
        }
        heard = yield Round("request", requests, {"report" if number == corrections else "response": tracked})
    return reports | dict(heard.get("report", {}))


def _progress(message: Any, sender: str, siting: Siting) -> Any:
    progress, buses = Response.receive(message, sender).progress_mw, siting.bus_count(sender)
    if progress is None or progress.shape != (3, buses) or (progress[1:] < 0).any():
        raise RunError(
            f"unusable Response message from {sender}: give progress_mw as (3, {buses}), with room >= 0"
        )
    return progress
