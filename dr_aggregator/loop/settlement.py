"""A settled period as the message that the recorder gets."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.ac import AcResult
from dr_aggregator.grid.conditions import OpfSettings
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.voltages import violation_pu
from dr_aggregator.loop.messages import Outcome, Settlement, SlackUsed
from dr_aggregator.market import outcomes


class SettlementWriter:
    """It works on the solution's arrays: tables would take longer to build than the period to settle."""

    def __init__(self, network: Network, buses: Mapping[str, int], settings: OpfSettings) -> None:
        self._sites, self._step_hours, self._ratings_mw = (
            buses,
            settings.step_hours,
            network.branches.rating_mw,
        )
        self._in_ac = settings.network == "ac"
        self._buses = network.net.bus.index.tolist()
        self._nodes = np.array([network.nodes.get(bus, -1) for bus in self._buses])
        self._elements = pd.MultiIndex.from_tuples(network.branches.elements, names=["table", "index"])
        self._branches = _names(self._elements)

    def message(
        self,
        settled: outcomes.Settlement,
        plan: outcomes.OpfResult | None,
        asked_mw: Mapping[str, float],
        lost: Collection[str],
    ) -> Any:
        """Without a plan, the dispatch and the promised cost repeat the settled values.

        `asked_mw` has the dispatch of the aggregators that were commanded by someone else than the operator.
        """
        solution, ac, prices = settled.solution, settled.ac, settled.prices
        negotiated = plan if isinstance(plan, outcomes.NegotiationResult) else None
        realised_mw = dict(zip(self._sites, solution.draw_mw[0].tolist(), strict=True))
        return Settlement.send(
            cost=solution.cost,
            slack_cost=float(self._step_hours * sum(slack.mw * slack.price for slack in solution.slack)),
            promised_cost=float(plan.period_costs[0]) if plan else solution.cost,
            rounds=negotiated and negotiated.rounds,
            gap=negotiated and float(negotiated.cost - negotiated.lower_bound),
            mismatch_mw=(plan.mismatch_mw or None) if isinstance(plan, outcomes.EquilibriumResult) else None,
            network="ac" if self._in_ac else None,
            aggregators={
                name: Outcome(
                    bus=bus,
                    dispatch_mw=asked_mw.get(
                        name, float(plan.dispatch[name][0]) if plan else realised_mw[name]
                    ),
                    price=float(plan.dispatch_prices[name][0]) if plan else prices[name],
                    realised_price=prices[name],
                    bid_lost=name in lost,
                )
                for name, bus in self._sites.items()
            },
            slack=[
                SlackUsed(cause=s.kind, element=s.element, mw=float(s.mw), price=float(s.price), pu=s.pu)
                for s in solution.slack
            ],
            generation_mw=float(solution.output_mw[0].sum()),
            ac_converged=ac and bool(ac.converged),
            losses_mw=float(ac.losses_mw) if ac and ac.converged else None,
            buses=self._buses,
            prices=np.where(self._nodes >= 0, solution.node_prices[0, self._nodes], np.nan),
            vm_pu=ac.vm_pu.reindex(self._buses).to_numpy() if ac else np.full(len(self._buses), np.nan),
            **self._loadings(solution.flows_mw[0], ac),
            **_voltage_limits(ac),
        )

    def _loadings(self, flows_mw: FloatArray, ac: AcResult | None) -> dict[str, Any]:
        names, ac_percent = self._branches, np.full(len(flows_mw), np.nan)
        dc_percent = ac_percent.copy() if self._in_ac else 100 * np.abs(flows_mw) / self._ratings_mw
        if ac:  # a transformer of three windings is three branches in DC, and one in AC
            elements = self._elements.union(ac.loading_percent.index, sort=False)
            names, ac_percent = _names(elements), ac.loading_percent.reindex(elements).to_numpy()
            dc_percent = np.append(dc_percent, np.full(len(elements) - len(dc_percent), np.nan))
        return {"branches": names, "dc_loading_percent": dc_percent, "ac_loading_percent": ac_percent}


def _names(elements: pd.MultiIndex) -> list[str]:
    return [f"{table} {index}" for table, index in elements]


def _voltage_limits(ac: AcResult | None) -> dict[str, FloatArray]:
    """Return the net's limits only where the default ones would mislead: older recorders refuse the keys."""
    if ac is None or ac.vm_limits_pu is None:
        return {}
    vm_pu, (low, high) = ac.vm_pu.to_numpy(), ac.vm_limits_pu
    if np.array_equal(violation_pu(vm_pu, low, high), violation_pu(vm_pu), equal_nan=True):
        return {}
    return {"min_vm_pu": low, "max_vm_pu": high}
