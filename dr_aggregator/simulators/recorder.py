"""The simulator that writes a run's tables and its summary."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.messages import Account, Detail, Settlement
from dr_aggregator.loop.recorder import Recorder
from dr_aggregator.loop.rows import step_rows
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.results.tables import prepare_folder
from dr_aggregator.schema import Model, parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator


class RecorderSettings(Model):
    out: Path = Field(strict=False)  # a folder
    overwrite: bool = False
    on_step: Callable[[int], Any] | None = None  # called with the number of steps done


class RecorderEntity:
    def __init__(self, settings: RecorderSettings, run: RunSettings) -> None:
        prepare_folder(settings.out, settings.overwrite)
        self.recorder, self._on_step = Recorder(settings.out, run.timeline), settings.on_step

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if len(inputs.get("settlement", {})) != 1:
            raise RunError(
                "a recorder needs the settlement of exactly one operator; wire it with connect_loop"
            )
        (settlement,) = (
            Settlement.receive(message, sender) for sender, message in inputs["settlement"].items()
        )
        accounts = [Account.receive(message, s) for s, message in inputs.get("account", {}).items()]
        details = [Detail.receive(message, s) for s, message in inputs.get("detail", {}).items()]
        self.recorder.record(step, step_rows(settlement, accounts, details))
        if self._on_step:
            self._on_step(step + 1)
        return {}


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
        for entity in self.entities.values():
            entity.recorder.close()
