"""The simulator that writes a run's tables and its summary."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.messages import Account, Detail, Settlement
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import append_rows, prepare_folder
from dr_aggregator.schema import Model, parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator

Rows = Iterator[dict[str, Any]]


class RecorderSettings(Model):
    out: Path = Field(strict=False)  # a folder
    overwrite: bool = False
    on_step: Callable[[int], Any] | None = None  # called with the number of steps done


class RecorderEntity:
    def __init__(self, settings: RecorderSettings, run: RunSettings) -> None:
        self._folder, self._on_step, self._timeline = settings.out, settings.on_step, run.timeline
        prepare_folder(self._folder, settings.overwrite)
        self._summary = begin_summary(self._folder, self._timeline)
        self._unfinished = True

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if len(inputs.get("settlement", {})) != 1:
            raise RunError(
                "a recorder needs the settlement of exactly one operator; wire it with connect_loop"
            )
        (settlement,) = (
            Settlement.receive(message, sender) for sender, message in inputs["settlement"].items()
        )
        accounts = sorted(
            (Account.receive(m, s) for s, m in inputs.get("account", {}).items()), key=lambda a: a.name
        )
        details = sorted(
            (Detail.receive(m, s) for s, m in inputs.get("detail", {}).items()), key=lambda d: d.name
        )
        tables = {
            "timeseries": _aggregator_rows(settlement, accounts),
            "fleets": _fleet_rows(accounts),
            "buses": _rows(
                bus=settlement.buses, price=settlement.prices.tolist(), vm_pu=settlement.vm_pu.tolist()
            ),
            "branches": _rows(
                element=settlement.branches,
                dc_loading_percent=settlement.dc_loading_percent.tolist(),
                ac_loading_percent=settlement.ac_loading_percent.tolist(),
            ),
            "slack": (dict(slack) for slack in settlement.slack),
            "loads": (
                {"fleet": detail.name, "device": device, "power_kw": power_kw}
                for detail in details
                for device, power_kw in enumerate(detail.power_kw.tolist())
            ),
            "grid": iter([_grid_row(settlement)]),  # last, for it marks the step as recorded
        }
        time = {"time": self._timeline.time(step).isoformat()}
        for table, rows in tables.items():
            append_rows(self._folder, table, (time | row for row in rows))
        # The summary keeps up, so that it is true even after a kill.
        if step + 1 < self._timeline.steps:
            write_json(self._folder / "summary.json", self._summary | {"steps": step + 1})
        else:
            self._write_totals()
        if self._on_step:
            self._on_step(step + 1)
        return {}

    def finalize(self) -> None:
        if self._unfinished:
            self._write_totals()

    def _write_totals(self) -> None:
        self._unfinished = False
        totals = summarise(self._folder, self._timeline.steps, self._timeline.step_hours)
        write_json(self._folder / "summary.json", totals)


def begin_summary(folder: Path, timeline: Timeline) -> dict[str, Any]:
    """Write and return the summary of a run that has no step yet, in a folder without results."""
    summary = summarise(folder, timeline.steps, timeline.step_hours)
    write_json(folder / "summary.json", summary)
    return summary


def _rows(**columns: list[Any]) -> Rows:
    return (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))


def _aggregator_rows(settlement: Settlement, accounts: list[Account]) -> Rows:
    for account in accounts:
        if (outcome := settlement.aggregators.get(account.name)) is None:
            raise RunError(f"the Settlement message lacks aggregator {account.name!r}")
        yield {
            "aggregator": account.name,
            "dispatch_mw": outcome.dispatch_mw,
            "realised_mw": account.realised_mw,
            "price": outcome.price,
            "realised_price": outcome.realised_price,
            "bus": outcome.bus,
            **{key: getattr(account, key) for key in ("bid_min_mw", "bid_max_mw", "bid_rows")},
            "bid_lost": int(outcome.bid_lost),
            "plan_mwh": account.plan_mwh,
            "plan_shortfall_mwh": account.plan_shortfall_mwh,
        }


def _fleet_rows(accounts: list[Account]) -> Rows:
    sums = (
        "loads",
        "power_mw",
        "stored_kwh",
        "comfort_violation_kh",
        "unserved_kwh",
        "relaxed",
        "on_their_own",
    )
    for account in accounts:
        for kind, reading in account.readings.items():
            loads, has_level = max(reading.loads, 1), kind in ("tcl", "battery")
            yield {
                "aggregator": account.name,
                "kind": kind,
                **{key: getattr(reading, key) for key in (*sums, "plugged_in")},
                "temperature_c": reading.temperature_sum_c / loads if kind == "tcl" else None,
                "level_min": reading.level_min if has_level else None,
                "level_mean": reading.level_sum / loads if has_level else None,
                "level_max": reading.level_max if has_level else None,
                "burden_mean_h": reading.burden_sum_h / loads,
                "burden_rms_h": math.sqrt(max(reading.burden_squares, 0) / loads),
                "burden_max_h": reading.burden_max_h,
            }


def _grid_row(settlement: Settlement) -> dict[str, Any]:
    def extreme(pick: np.ufunc, values: FloatArray) -> float:
        return float(pick.reduce(values, initial=np.nan))

    keys = "cost", "slack_cost", "promised_cost", "rounds", "gap", "generation_mw", "losses_mw"
    return {key: getattr(settlement, key) for key in keys} | {
        "slack_mw": float(sum(slack.mw for slack in settlement.slack)),
        "ac_converged": None if settlement.ac_converged is None else int(settlement.ac_converged),
        "min_vm_pu": extreme(np.fmin, settlement.vm_pu),
        "max_vm_pu": extreme(np.fmax, settlement.vm_pu),
        "max_dc_loading_percent": extreme(np.fmax, settlement.dc_loading_percent),
        "max_ac_loading_percent": extreme(np.fmax, settlement.ac_loading_percent),
    }


class RecorderSimulator(Simulator[RecorderEntity]):
    attributes: ClassVar[dict[str, Role]] = {
        "settlement": "trigger",
        "account": "trigger",
        "detail": "trigger",
    }
    parameters: ClassVar = {"Recorder": list(RecorderSettings.model_fields)}

    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> RecorderEntity:
        if not self.trusted:
            raise InputError(
                f"{eid}: a recorder writes to the folder that its peer names; serve with --trust"
            )
        return RecorderEntity(parse(RecorderSettings, parameters, eid), self.run)

    def finalize(self) -> None:
        for recorder in self.entities.values():
            recorder.finalize()
