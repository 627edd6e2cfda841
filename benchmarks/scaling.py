"""A whole closed-loop step as the fleet grows: its time, where that goes, and the process's memory."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dr_aggregator as dra
from benchmarks.common import Row, require

SCENARIO = Path(__file__).parents[1] / "scenarios" / "million.toml"
STEPS = 3  # the first also builds the OPF and loads the kernels, and is left out


def run(scale: float = 1.0, mode: str = "outer") -> Iterator[Row]:
    before = None
    for loads in (round(size * scale) for size in (1e4, 1e5, 1e6)):
        command = [sys.executable, "-m", "benchmarks.scaling", str(loads), mode]
        row = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        yield row | {"times_the_last": before and row["step_s"] / before}
        before = row["step_s"]


def clock(spent: Counter[str], part: str, owner: Any, name: str) -> None:
    method = getattr(owner, name)

    def clocked(*arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        try:
            return method(*arguments, **keywords)
        finally:
            spent[part] += time.perf_counter() - began

    setattr(owner, name, clocked)


def measure(loads: int, mode: str) -> Row:
    from dr_aggregator.devices.fleet import Fleet
    from dr_aggregator.grid.ac import AcCheck
    from dr_aggregator.loop.recorder import Recorder
    from dr_aggregator.market import aggregator, negotiation, operator, rounds

    spent: Counter[str] = Counter()
    for part, owner, names in (
        ("devices", Fleet, "offer advance"),
        ("bid", aggregator.Portfolio, "bids"),
        ("answers", rounds, "answer_query"),
        ("opf", operator.Operator, "dispatch negotiate settle"),
        ("opf", negotiation.Negotiation, "receive result"),
        ("disaggregation", aggregator.Portfolio, "allocate"),
        ("ac", AcCheck, "run"),
        ("recording", Recorder, "record"),
    ):
        for name in names.split():
            clock(spent, part, owner, name)
    marks = []
    with tempfile.TemporaryDirectory() as folder:
        text = SCENARIO.read_text().replace("count = 250_000", f"count = {loads // 4}")
        Path(folder, "s.toml").write_text(text.replace("\nhours = 1\n", f"\nhours = {STEPS / 4}\n"))
        summary = dra.run_scenario(
            Path(folder, "s.toml"),
            folder,
            mode=mode,
            progress=lambda *_: marks.append((time.perf_counter(), spent.copy())),
        )
    require((summary["steps"], summary["loads"]) == (STEPS, loads), "every step ran, with every load")
    require(summary["comfort_violation_kh"] == summary["ev_unserved_kwh"] == 0, "every load is served")
    step_s = (marks[-1][0] - marks[0][0]) / (STEPS - 1)
    parts = {part: (seconds - marks[0][1][part]) / (STEPS - 1) for part, seconds in marks[-1][1].items()}
    parts["opf"] -= parts["ac"]  # settling calls the AC check
    parts["messages"] = step_s - sum(parts.values())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"loads": loads, "mode": mode, "step_s": step_s, "peak_gb": peak / 1e9} | {
        f"{k}_s": s for k, s in parts.items()
    }


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), sys.argv[2])))
