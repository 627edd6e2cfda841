"""What the simulators say to each other. Power is in MW, energy in MWh, and consumption is positive."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, field_serializer, model_validator

from dr_aggregator.devices.reading import Reading
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats, as_profiles
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.interface import LoadSet, Sharing
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads
from dr_aggregator.loop.envelope import VERSION, Envelope, Message
from dr_aggregator.market.aggregator import Reluctance
from dr_aggregator.schema import MOST_VALUES, Array, Bounds, Inequalities, Model

Name = Annotated[str, Field(min_length=1, max_length=200)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]  # lagging


class Storage(Model):
    """The arguments of `StorageLoads`. An energy bound that is left out is infinite."""

    p_min: Array
    p_max: Array
    e_min: Bounds | None = None
    e_max: Bounds | None = None
    retention: Array | None = None
    e_start: Array | None = None
    charge_efficiency: Array | None = None
    discharge_efficiency: Array | None = None
    power_scale: Array | None = None  # (D,): the loads draw this times the power that the bounds speak of

    def loads(self, step_hours: float) -> StorageLoads:
        given: dict[str, Any] = {name: array for name, array in self if array is not None}
        shapes = [np.atleast_2d(array).shape for array in given.values()]
        rows, columns = (max(shape[axis] for shape in shapes) for axis in (0, 1))
        periods = max(
            np.atleast_2d(given[name]).shape[1] for name in given if name.endswith(("_min", "_max"))
        )
        if max(rows, columns) * periods > MOST_VALUES:
            raise InputError(f"it describes more than {MOST_VALUES:,} loads × periods")
        return StorageLoads(**{"e_min": -np.inf, "e_max": np.inf} | given, step_hours=step_hours, copy=False)


class Offer(Message):
    """Loads to aggregator: their sets for the coming horizon. Without a set, no load takes part."""

    kind: Name = "custom"  # the aggregator bids one polytope for each kind
    storage: Storage | None = None
    polytopes: list[Inequalities] | None = None
    reference_mw: Array | None = None
    weight: Array | None = None
    reluctance: Reluctance | None = None  # in the equilibrium mode, in place of the aggregator's
    _made: tuple[LoadSet, Sharing] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _one_kind_of_set(self) -> Self:
        if self.storage and self.polytopes:
            raise ValueError("give storage or polytopes, not both")
        return self

    @field_serializer("kind")
    def _is_here(self, kind: str) -> str:
        if self._made and not (self.storage or self.polytopes):
            raise RunError("a fleet on Dask needs its aggregator in the same process")
        return kind

    @classmethod
    def of(cls, kind: str, made: tuple[LoadSet, Sharing] | None, reluctance: float | None = None) -> Envelope:
        fields: dict[str, Any] = {"reluctance": reluctance}
        if made is not None:
            loads, sharing = made
            if isinstance(loads, StorageLoads):
                arrays: dict[str, Any] = loads.arrays()
                fields["storage"] = Storage.model_construct(**arrays)
            elif isinstance(loads, PolytopeLoads):
                fields["polytopes"] = [inequalities(polytope) for polytope in loads.polytopes]
            for key, value in (("reference_mw", sharing.reference), ("weight", sharing.weight)):
                fields[key] = None if value is None else as_floats(f"the policy's {key}", value)
        offer = cls.model_construct(version=VERSION, kind=kind, **fields)
        offer._made = made
        return Envelope(offer)

    def sets(self, sender: str, periods: int, step_hours: float) -> tuple[LoadSet, Sharing] | None:
        try:
            made = self._made or self._build(step_hours)
            if made and made[0].periods != periods:
                raise InputError(f"it has {made[0].periods} periods, but the horizon has {periods}")
        except InputError as error:
            raise RunError(f"unusable Offer message from {sender}: {error}") from None
        return made

    def _build(self, step_hours: float) -> tuple[LoadSet, Sharing] | None:
        if self.storage:
            loads: LoadSet = self.storage.loads(step_hours)
        elif self.polytopes:
            loads = PolytopeLoads([Polytope(rows.A, rows.b) for rows in self.polytopes])
        else:
            return None
        sharing = Sharing(self.reference_mw, self.weight)
        sharing.resolved(loads.count, loads.periods, lambda: np.zeros(1), np.ones(1))
        return loads, sharing


def inequalities(polytope: Polytope) -> Inequalities:
    return Inequalities.model_construct(A=polytope.A, b=polytope.b)


class Bid(Message):
    """Aggregator to operator: a polytope for each class of load."""

    name: Name
    bus: int
    classes: dict[Name, Inequalities] = Field(default_factory=dict)
    offers: dict[Name, Offer] = Field(default_factory=dict)  # every load's set, in the central mode only
    fixed_mw: Array | None = None  # (D,): drawn besides, by the aggregator's own decision
    lost: bool = False  # the operator must act as if it had heard nothing
    power_factor: PowerFactor | None = None  # of all its loads, 1 if left out; the first bid's holds

    def polytopes(self, sender: str, periods: int) -> dict[str, Polytope]:
        for kind, rows in self.classes.items():
            if rows.A.shape[1] != periods:
                raise RunError(
                    f"unusable Bid message from {sender}: class {kind!r} has {rows.A.shape[1]} periods, "
                    f"but the horizon has {periods}"
                )
        return {kind: Polytope(rows.A, rows.b) for kind, rows in self.classes.items()}


class Query(Message):
    """Operator to aggregator, in a round of negotiation or of the search for an equilibrium."""

    prices: Array  # (K, D)
    wants: Literal["demand", "estimate"] | None = (
        None  # a `Demand` at one row of prices, or an estimate of it
    )


class Demand(Model):
    """What all of an aggregator's loads together draw at some prices, and how that changes with them."""

    total_mw: Array  # (D,)
    slopes: Array  # (D, D): the fall in the total for each currency/MWh by which a price rises
    steepest: float = Field(ge=0)  # the sum of range / reluctance, which no slope exceeds
    reluctance_cost: float = Field(ge=0)  # currency/h, summed over the periods
    estimated: bool = False  # from a sample of the loads


class Answer(Message):
    """Aggregator to operator: for each class, its cheapest total at each row of prices; or else a demand."""

    profiles: dict[Name, Array]  # (K, D)
    demand: Demand | None = None

    def first_totals(self, periods: int) -> list[FloatArray]:
        """Return each class's total at the first row of prices."""
        return [as_profiles("profiles", rows, periods)[0] for rows in self.profiles.values()]


class Dispatch(Message):
    """Operator to aggregator: the total to draw in each period. Without one, loads are on their own."""

    power_mw: Array | None = None


class Setpoints(Message):
    """Aggregator to loads: this period's power for each load offered. Without any, they are on their own."""

    power_mw: Array | None = None


class Report(Message, Reading):
    """Loads to aggregator, after the period has run."""

    loads: int = Field(1, ge=0)
    power_mw: float


class Account(Message):
    """Aggregator to operator and recorder: how the period went."""

    name: Name
    realised_mw: float
    readings: dict[Name, Reading] = Field(min_length=1)  # by kind
    dispatch_mw: float | None = None  # what its loads were asked for, if that was not the operator's dispatch
    bid_min_mw: float | None = None
    bid_max_mw: float | None = None
    bid_rows: int = 0
    plan_mwh: float = 0.0  # the sum of |dispatch| over the horizon
    plan_shortfall_mwh: float = 0.0  # the sum of |dispatch - the loads' profiles|


class Outcome(Model):
    bus: int
    dispatch_mw: float
    price: float  # at which the dispatch cleared
    realised_price: float
    bid_lost: bool = False


class SlackUsed(Model):
    cause: str
    element: str
    mw: float
    price: float
    pu: float | None = None  # how far a voltage is outside its limit; `mw` is then only how it is penalised


class Settlement(Message):
    """Operator to recorder: the period as it really was. What is unknown is left out, or NaN in an array."""

    cost: float
    slack_cost: float = 0.0
    promised_cost: float  # of this period in the plan
    rounds: int | None = None
    gap: float | None = None  # the plan's cost less its lower bound, over the horizon
    mismatch_mw: float | None = None  # by which an equilibrium was missed, if it was
    network: Literal["ac"] | None = None  # of the OPF, which is DC if this is left out
    aggregators: dict[Name, Outcome]
    slack: list[SlackUsed] = Field(default_factory=list)
    generation_mw: float | None = None
    ac_converged: bool | None = None
    losses_mw: float | None = None
    buses: list[int] = Field(default_factory=list)
    prices: Bounds = Field(default_factory=lambda: np.empty(0))  # for each bus; NaN without supply
    vm_pu: Bounds = Field(default_factory=lambda: np.empty(0))
    min_vm_pu: Array | None = None  # each bus's limits; 0.9 and 1.1 if left out
    max_vm_pu: Array | None = None
    branches: list[str] = Field(default_factory=list)
    dc_loading_percent: Bounds = Field(default_factory=lambda: np.empty(0))
    ac_loading_percent: Bounds = Field(default_factory=lambda: np.empty(0))

    @model_validator(mode="after")
    def _a_value_for_each_element(self) -> Self:
        for names, *columns in (
            (self.buses, self.prices, self.vm_pu),
            (self.branches, self.dc_loading_percent, self.ac_loading_percent),
        ):
            if any(column.shape != (len(names),) for column in columns):
                raise ValueError(
                    "give prices and vm_pu for each of buses, and both loadings for each of branches"
                )
        if any(v is not None and v.shape != self.vm_pu.shape for v in (self.min_vm_pu, self.max_vm_pu)):
            raise ValueError("give min_vm_pu and max_vm_pu for each of buses, or leave them out")
        return self


class Detail(Message):
    """Loads to recorder, if asked for: each device's mean power in the period."""

    name: Name
    power_kw: Array
