"""The Gymnasium environment: its steps beside EV2Gym's, and its memory over many episodes."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import psutil

from benchmarks.common import Row, require

_ROUNDS = 5
_EPISODES = 5  # of ours in a round, so that a short slow spell weighs no more on our side than on theirs
SCENARIO = """
[simulation]
start = 2024-01-17T12:00:00
hours = 24
step_minutes = 15
[grid]
source = "simple_mv_open_ring_net"
price = [70, 60, 95, 120, 100, 92, 150, 105]
[operator]
ac_check = false
[[aggregator]]
name = "town"
bus = 3
fleet = [{{ kind = "ev", count = {count} }}]
"""


def _environment(count: int) -> Any:
    import gymnasium

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text(SCENARIO.format(count=count))
        return gymnasium.make("dr_aggregator.gym:DemandResponse-v0", scenario=Path(folder, "s.toml"))


def _episode(env: Any, seed: int) -> tuple[float, list[float]]:
    """Return the seconds of the reset, and of each step."""
    began, times, done = time.perf_counter(), [], False
    env.reset(seed=seed)
    reset_s = time.perf_counter() - began
    while not done:
        began = time.perf_counter()
        done = env.step([0.0])[2]
        times.append(time.perf_counter() - began)
    return reset_s, times


def beside_ev2gym(python: str, scale: float = 1.0) -> Iterator[Row]:
    """A day of 96 steps at half power. The last step counts too, in which we value the end state."""
    for count in (round(1000 * scale), round(10_000 * scale)):
        env = _environment(count)
        _episode(env, 0)  # loads the kernels
        command = [python, Path(__file__).with_name("ev2gym_worker.py"), str(count)]
        ours, theirs = [], []
        for seed in range(1, 1 + _ROUNDS):  # in turns, so that a slow spell of the machine meets both
            ours += [_episode(env, _EPISODES * seed + number) for number in range(_EPISODES)]
            summary = env.unwrapped.summary()
            require(summary["steps"] == 96 and summary["ev_unserved_kwh"] == 0, "every car is served")
            printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
            theirs.append(json.loads(printed.splitlines()[-1]))
        our_s = [sum(times) for _, times in ours]
        their_s = [sum(each["steps_s"]) for each in theirs]
        yield {
            "chargers": count,
            "our_steps_per_s": 96 / mean(our_s),
            "their_steps_per_s": 96 / mean(their_s),
            "ratio": mean(their_s) / mean(our_s),
            "least_ratio": min(
                t / mean(our_s[_EPISODES * k : _EPISODES * (k + 1)]) for k, t in enumerate(their_s)
            ),
            "our_reset_s": mean(reset_s for reset_s, _ in ours),
            "their_reset_s": mean(each["reset_s"] for each in theirs),
            "their_cars": theirs[0]["cars"],
        }


def memory(scale: float = 1.0) -> Iterator[Row]:
    env, episodes = _environment(1000), round(1000 * scale)
    for done in range(1, episodes + 1):
        _episode(env, done)
        if done % (episodes // 10) == 0:
            yield {"episodes": done, "resident_mb": psutil.Process().memory_info().rss / 1e6}
