"""Which of a net's controllers the AC power flow runs: pandapower's two tap controllers."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from dr_aggregator.errors import InputError
from dr_aggregator.grid.units import column, in_service

# All that these remember from step to step is in tap_pos. Any other, a subclass too, may hold state that
# cannot be saved, or overwrite the power that was dispatched.
_RUN = (DiscreteTapControl, ContinuousTapControl)
_TAP_FIELDS = ("tap_pos", "tap_min", "tap_max", "tap_step_percent")


def split_controllers(net: Any) -> tuple[pd.Series, pd.Series]:
    """Return the controllers in service that are run, and those that are not, by their index."""
    controllers = in_service(net.controller)["object"]
    is_run = np.array([type(controller) in _RUN for controller in controllers], dtype=bool)
    return controllers[is_run], controllers[~is_run]


def controlled_transformers(net: Any) -> dict[str, list[int]]:
    """Return the indices of the transformers whose taps move, by table."""
    found: dict[str, set[int]] = {}
    for controller in split_controllers(net)[0]:
        found.setdefault(controller.element, set()).update(np.ravel(controller.element_index).tolist())
    return {table: sorted(indices) for table, indices in found.items()}


def check_controllers(net: Any) -> None:
    """Raise `InputError` for a tap controller whose transformer is missing or has no tap changer."""
    for number, controller in split_controllers(net)[0].items():
        table = controller.element
        for index in np.ravel(controller.element_index).tolist():
            if index not in net[table].index:
                raise InputError(f"controller {number}: {table} {index} is not in the net; remove either")
            row = in_service(net[table].loc[[index]])
            for field in _TAP_FIELDS:
                if not np.isfinite(column(row, field)).all():
                    raise InputError(
                        f"{table} {index}: {field} is missing, and controller {number} needs it; "
                        "give it, or take the controller out of service"
                    )
