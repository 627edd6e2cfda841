"""A prepared scenario as the parties of a loop in this process."""

from dr_aggregator.devices.kinds import KINDS
from dr_aggregator.loop.aggregator import AggregatorParty
from dr_aggregator.loop.driver import Loop
from dr_aggregator.loop.loads import FleetOptions, FleetParty, Sharding
from dr_aggregator.loop.operator import OperatorParty
from dr_aggregator.scenario.prepare import Prepared, PreparedFleet


def assemble(prepared: Prepared, dask: Sharding | None) -> Loop:
    run, fleets = prepared.run, _in_mosaiks_order(prepared.fleets)

    def party(fleet: PreparedFleet) -> FleetParty:
        options = FleetOptions(name=fleet.name, policy=fleet.policy, ambient_c=prepared.ambient_c, dask=dask)
        return FleetParty(fleet.settings, options, run)

    members = {
        AggregatorParty(entry, run): [party(fleet) for fleet in fleets if fleet.aggregator == entry.name]
        for entry in prepared.scenario.aggregator
    }
    return Loop(OperatorParty(prepared.operator.grid, prepared.operator, run), members)


def _in_mosaiks_order(fleets: list[PreparedFleet]) -> list[PreparedFleet]:
    """An aggregator on mosaik sums its fleets by entity id. Another order would round differently."""
    kinds = [fleet.settings.kind for fleet in fleets]
    ids = [f"{KINDS[kind].model}-{kinds[:index].count(kind)}" for index, kind in enumerate(kinds)]
    return [fleets[ids.index(eid)] for eid in sorted(ids)]
