"""EV2Gym's side of the comparison: python ev2gym_worker.py CHARGERS. It prints its times as JSON."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import ev2gym
import numpy as np
import yaml
from ev2gym.models.ev2gym_env import EV2Gym

STEPS = 96

if __name__ == "__main__":
    chargers, package = int(sys.argv[1]), Path(ev2gym.__file__).parent
    config = yaml.safe_load((package / "example_config_files" / "PublicPST.yaml").read_text())
    config |= {"timescale": 15, "simulation_length": STEPS, "hour": 12, "scenario": "private"}
    config |= {"number_of_charging_stations": chargers, "number_of_ports_per_cs": 1}
    config |= {"simulate_grid": False, "power_setpoint_enabled": False, "heterogeneous_ev_specs": False}
    config["transformer"]["max_power"] = 11 * chargers
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("config.yaml").write_text(yaml.safe_dump(config))
        env = EV2Gym(config_file="config.yaml", seed=1, lightweight_plots=True)
        began = time.perf_counter()
        env.reset(seed=1)
        reset_s, action, times, done = time.perf_counter() - began, np.full(chargers, 0.5), [], False
        while not done:
            began = time.perf_counter()
            done = env.step(action.copy())[2]
            times.append(time.perf_counter() - began)
    assert len(times) == STEPS
    print(json.dumps({"reset_s": reset_s, "steps_s": times, "cars": env.total_evs_spawned}))
