"""The energy in a net's controllable storages. As in pandapower, they have no losses."""

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.program import Ids, Program
from dr_aggregator.grid.units import UnitArrays


class Storages:
    """A horizon ends with each at least as full as the net has it, so no saving comes from emptying one."""

    def __init__(self, program: Program, output_ids: Ids, units: UnitArrays, step_hours: float) -> None:
        self._program, self._units, self._step_hours = program, units, step_hours
        outputs = output_ids[:, units.storages]
        if size := outputs.size:
            energies = program.add_columns(np.zeros(size), np.zeros(size))
            changes = sparse.eye_array(size) - sparse.dia_array(
                (np.ones((1, size)), [-outputs.shape[1]]), (size, size)
            )
            matrix = sparse.hstack([changes, step_hours * sparse.eye_array(size)])
            rows = program.add_rows(np.zeros(size), np.zeros(size), matrix, np.append(energies, outputs))
            self._energies, self._first_rows = energies.reshape(outputs.shape), rows[: outputs.shape[1]]

    def update(self, stored_mwh: FloatArray | None, min_mw: FloatArray) -> None:
        """Start from these energies, or from the net's own. `min_mw` is the horizon's."""
        units = self._units
        if not len(units.storages):
            return
        least, first, most = units.energies_mwh
        start, lower = first if stored_mwh is None else stored_mwh, np.tile(least, (len(self._energies), 1))
        reach = start - self._step_hours * min_mw[:, units.storages].sum(axis=0)
        lower[-1] = np.minimum(first, reach)
        self._program.set_bounds(self._energies, lower, most)
        self._program.set_row_bounds(self._first_rows, start, start)
