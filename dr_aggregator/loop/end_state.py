"""What it costs to go on from where a run has stopped.

A run that ends with uncharged cars, warm rooms or empty batteries has put off a part of its bill. No single
price values that, since the cars would charge in the cheap night. So the run is charged for one more
deliverable plan. Where cars stay longer than a horizon, the loop first rolls on until a plan sees them leave.
"""

from collections.abc import Iterable

from dr_aggregator.devices.fleet import MW
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.loop.driver import Loop, Period
from dr_aggregator.loop.modes.negotiated import Negotiated
from dr_aggregator.results.end_state import EndState

# A saving is a small difference of two such plans, so they are taken further than those of a run.
_CLOSING = Negotiated(tolerance=1e-4, rounds_allowed=50)


def value_end_state(loop: Loop, timeline: Timeline) -> EndState:
    """Take the loop on from its present state, which is then used up."""
    loop.switch(_CLOSING)
    end, hours = EndState(), timeline.step_hours
    longest = max(member.party.fleet.periods_to_leave() for member in loop.parties.fleets.values())
    for _ in range(min(longest - timeline.horizon, timeline.sequel)):
        _add_period(end, loop.run_period(), hours)

    for aggregator in loop.parties.aggregators.values():
        aggregator.chance_of_loss = 0.0
    loop.plan()
    plan = loop.parties.operator.plan
    assert plan is not None
    end.periods += timeline.horizon
    end.cost += plan.cost
    end.slack_cost += plan.slack_cost
    end.gap = plan.cost - getattr(plan, "lower_bound", plan.cost)
    _add(end.slack_mwh, ((slack.kind, slack.mw * hours) for slack in plan.slack))
    for name, dispatch_mw in plan.dispatch.items():
        # The loads' own profiles may miss the plan a little. What they draw beyond it is owed too.
        planned_mwh = float(dispatch_mw.sum()) * hours
        _add(end.drawn_mwh, [(name, planned_mwh)])
        _add(end.owed_mwh, [(name, loop.energy_needed_mwh(name, dispatch_mw) - planned_mwh)])
    return end


def _add_period(end: EndState, period: Period, hours: float) -> None:
    settlement, accounts = period
    end.periods += 1
    end.cost += settlement.cost
    end.slack_cost += settlement.slack_cost
    _add(end.slack_mwh, ((slack.cause, slack.mw * hours) for slack in settlement.slack))
    _add(end.drawn_mwh, ((account.name, account.realised_mw * hours) for account in accounts))
    _add(end.owed_mwh, ((a.name, r.unserved_kwh * MW) for a in accounts for r in a.readings.values()))


def _add(sums: dict[str, float], terms: Iterable[tuple[str, float]]) -> None:
    for key, value in terms:
        sums[key] = sums.get(key, 0.0) + value
