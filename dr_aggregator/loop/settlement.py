"""A settled period as the message that the recorder gets."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.ac import AcResult
from dr_aggregator.grid.voltages import violation_pu
from dr_aggregator.loop.messages import Outcome, Settlement, SlackUsed
from dr_aggregator.market import outcomes


def settlement_message(
    settled: outcomes.Settlement,
    planned: outcomes.OpfResult | None,
    buses: Mapping[str, int],
    lost: Collection[str],
) -> Any:
    """Without a plan, the dispatch and the promised cost repeat the settled values."""
    dc, ac, plan = settled.dc, settled.ac, planned or settled.dc
    negotiated = plan if isinstance(plan, outcomes.NegotiationResult) else None
    dc_loading, ac_loading = dc.loading_percent.iloc[0], None if ac is None else ac.loading_percent
    vm_pu = (
        np.full(dc.prices.shape[1], np.nan) if ac is None else ac.vm_pu.reindex(dc.prices.columns).to_numpy()
    )
    branches = (
        dc_loading.index if ac_loading is None else dc_loading.index.union(ac_loading.index, sort=False)
    )
    ac_percent = (
        np.full(len(branches), np.nan) if ac_loading is None else ac_loading.reindex(branches).to_numpy()
    )
    return Settlement.send(
        cost=dc.cost,
        slack_cost=float(dc.slack_cost),
        promised_cost=float(plan.period_costs[0]),
        rounds=negotiated and negotiated.rounds,
        gap=negotiated and float(negotiated.cost - negotiated.lower_bound),
        aggregators={
            name: Outcome(
                bus=bus,
                dispatch_mw=float(plan.dispatch[name][0]),
                price=float(plan.dispatch_prices[name][0]),
                realised_price=float(dc.dispatch_prices[name][0]),
                bid_lost=name in lost,
            )
            for name, bus in buses.items()
        },
        slack=[
            SlackUsed(cause=s.kind, element=s.element, mw=float(s.mw), price=float(s.price)) for s in dc.slack
        ],
        generation_mw=float(dc.generation.iloc[0].sum()),
        ac_converged=ac and bool(ac.converged),
        losses_mw=float(ac.losses_mw) if ac and ac.converged else None,
        buses=dc.prices.columns.tolist(),
        prices=dc.prices.iloc[0].to_numpy(),
        vm_pu=vm_pu,
        branches=[f"{table} {index}" for table, index in branches],
        dc_loading_percent=dc_loading.reindex(branches).to_numpy(),
        ac_loading_percent=ac_percent,
        **_voltage_limits(ac),
    )


def _voltage_limits(ac: AcResult | None) -> dict[str, FloatArray]:
    """Return the net's limits only where the default ones would mislead: older recorders refuse the keys."""
    if ac is None or ac.vm_limits_pu is None:
        return {}
    vm_pu, (low, high) = ac.vm_pu.to_numpy(), ac.vm_limits_pu
    if np.array_equal(violation_pu(vm_pu, low, high), violation_pu(vm_pu), equal_nan=True):
        return {}
    return {"min_vm_pu": low, "max_vm_pu": high}
