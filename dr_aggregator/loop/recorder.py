"""Writes a run's tables step by step, and a summary that is true even after a kill."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.errors import RunError
from dr_aggregator.loop.rows import Rows
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import append_rows, cut_tables, table_sizes


class Recorder:
    """`folder` holds no results yet."""

    def __init__(self, folder: Path, timeline: Timeline) -> None:
        self._folder, self._timeline = folder, timeline
        self._summary = begin_summary(folder, timeline)
        self._sizes = table_sizes(folder)  # after the last whole step
        self._open = True

    def record(self, step: int, tables: Mapping[str, Rows]) -> None:
        """Write a step's rows and the summary that counts them. If any of it fails, none of it stays."""
        for path, size in table_sizes(self._folder).items():
            if size != self._sizes[path]:
                self._open = False  # the totals would not be this run's
                raise RunError(
                    f"cannot write {path}: something else has changed it during the run; "
                    "give each recorder and each run a folder of its own"
                )
        time, is_last = {"time": self._timeline.time(step).isoformat()}, step + 1 == self._timeline.steps
        try:
            for table, rows in tables.items():
                append_rows(self._folder, table, (time | row for row in rows))
            self._write(self._totals() if is_last else self._summary | {"steps": step + 1})
        except BaseException as error:
            self._open = False
            with suppress(OSError, RunError):  # the first cause matters more, and the old summary is true
                cut_tables(self._sizes)
                self._write(self._totals() | {"failure": str(error) or type(error).__name__})
            raise
        self._sizes, self._open = table_sizes(self._folder), not is_last

    def close(self) -> None:
        """Write the totals of the steps done."""
        if self._open:
            self._open = False
            self._write(self._totals())

    def _totals(self) -> dict[str, Any]:
        return summarise(self._folder, self._timeline.steps, self._timeline.step_hours)

    def _write(self, summary: dict[str, Any]) -> None:
        write_json(self._folder / "summary.json", summary)


def begin_summary(folder: Path, timeline: Timeline) -> dict[str, Any]:
    """Write and return the summary of a run that has no step yet, in a folder without results."""
    summary = summarise(folder, timeline.steps, timeline.step_hours)
    write_json(folder / "summary.json", summary)
    return summary
