"""Writes a run's tables step by step, and a summary that is true even after a kill."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.loop.rows import Rows
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import append_rows


class Recorder:
    """`folder` holds no results yet."""

    def __init__(self, folder: Path, timeline: Timeline) -> None:
        self._folder, self._timeline = folder, timeline
        self._summary = begin_summary(folder, timeline)
        self._open = True

    def record(self, step: int, tables: Mapping[str, Rows]) -> None:
        time = {"time": self._timeline.time(step).isoformat()}
        for table, rows in tables.items():
            append_rows(self._folder, table, (time | row for row in rows))
        if step + 1 < self._timeline.steps:
            write_json(self._folder / "summary.json", self._summary | {"steps": step + 1})
        else:
            self.close()

    def close(self) -> None:
        """Write the totals of the steps done."""
        if self._open:
            self._open = False
            totals = summarise(self._folder, self._timeline.steps, self._timeline.step_hours)
            write_json(self._folder / "summary.json", totals)


def begin_summary(folder: Path, timeline: Timeline) -> dict[str, Any]:
    """Write and return the summary of a run that has no step yet, in a folder without results."""
    summary = summarise(folder, timeline.steps, timeline.step_hours)
    write_json(folder / "summary.json", summary)
    return summary
