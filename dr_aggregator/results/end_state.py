"""What it cost to go on from the state in which a run ended."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass
class EndState:
    """Sums over the periods that follow the run. Energy is by aggregator."""

    periods: int = 0
    cost: float = 0.0  # of the whole grid, with `slack_cost`
    slack_cost: float = 0.0
    slack_mwh: dict[str, float] = field(default_factory=dict)  # by cause
    drawn_mwh: dict[str, float] = field(default_factory=dict)
    owed_mwh: dict[str, float] = field(
        default_factory=dict
    )  # never served or still lacking, less what is stored
    unserved_kwh: float = 0.0
    outlasted: bool = False  # whether some cars stay beyond the last plan
    voltages_outside_pu: list[float] = field(default_factory=list)  # the worst of each period that has any
    gap: float = 0.0  # how far the last plan's cost may be above the least

    def total(self, prices: Mapping[str, float]) -> float:
        """Return the cost, with what is still owed at each aggregator's price."""
        return self.cost + sum(prices[name] * mwh for name, mwh in self.owed_mwh.items())
