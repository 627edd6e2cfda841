import gc
from collections import Counter

import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.studies.compare import compare_modes
from tests.loop.test_simulation import MIXED, NIGHT, NO_AC
from tests.scenario.small import write_scenario

gymnasium = pytest.importorskip("gymnasium")

ID = "dr_aggregator.gym:DemandResponse-v0"


def episode(env, act, seed=None):
    observations, rewards, done = [env.reset(seed=seed)[0]], [], False
    while not done:
        observation, reward, done, truncated, _ = env.step(act(len(rewards)))
        assert observation in env.observation_space and not truncated
        observations.append(observation)
        rewards.append(reward)
    return np.array(observations), rewards


@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_checks_without_a_warning(tmp_path):
    from gymnasium.utils.env_checker import check_env

    check_env(gymnasium.make(ID, scenario=write_scenario(tmp_path, more=NO_AC)).unwrapped)


def test_its_spaces_do_not_depend_on_the_size_of_a_fleet(tmp_path):
    small, large = (
        gymnasium.make(ID, scenario=write_scenario(tmp_path, {"count = 30": f"count = {n}"}))
        for n in (3, 3000)
    )
    assert small.action_space == large.action_space == gymnasium.spaces.Box(-1, 1, (2,))
    assert small.observation_space == large.observation_space


@pytest.mark.parametrize("actions", [[-1], [1], [-1, -1, 1], None])
def test_every_action_is_delivered_and_keeps_every_load_within_its_limits(tmp_path, actions):
    env = gymnasium.make(ID, scenario=write_scenario(tmp_path, MIXED | NIGHT, NO_AC))
    env.action_space.seed(0)
    episode(env, lambda t: env.action_space.sample() if actions is None else [actions[t % len(actions)]] * 2)
    summary = env.unwrapped.summary()
    assert summary["comfort_violation_kh"] == summary["ev_unserved_kwh"] == summary["other_unserved_kwh"] == 0
    assert summary["undelivered_mwh"] < 1e-8 and summary["steps"] == 18


def test_a_seed_is_the_scenarios_seed(tmp_path):
    drawn = {'"case9"': '"create_kerber_dorfnetz"\nprice = 50'}
    env = gymnasium.make(ID, scenario=(path := write_scenario(tmp_path, drawn)))
    runs = []
    for seed in (None, 7, None, 7, 1):
        runs.append((episode(env, lambda t: [1, 1], seed)[1], env.unwrapped.summary()))
    assert runs[0] == runs[4] != runs[1] == runs[3] != runs[2]
    sim = dra.Simulation(path, seed=7)
    while not sim.done:
        sim.step({name: site.max_mw for name, site in sim.observe().sites.items()})
    assert sim.summary() == runs[1][1]


@pytest.mark.slow
def test_returns_differ_by_the_saving_that_compare_reports(tmp_path):
    (tmp_path / "wait.py").write_text("def control(seen):\n    return seen.sites['north'].min_mw\n")
    changes = {'{ kind = "tcl", count = 30 }, ': "", "bus = 4": 'bus = 4\ncontroller = "wait:control"'}
    changes |= {'"case9"': '"simple_mv_open_ring_net"\nprice = [50, 60, 90, 200]', "bus = 8": "bus = 3"}
    changes |= {'"tcl", count = 10': '"power", count = 1, min_power_kw = 1', "\nhours = 4": "\nhours = 8"}
    path = write_scenario(tmp_path, changes, NO_AC)
    env = gymnasium.make(ID, scenario=path)
    at_once, waiting = (episode(env, lambda t, a=a: [a, 0], seed=1)[1] for a in (1, -1))
    run = compare_modes(path, tmp_path)["runs"]["controller"]
    assert sum(waiting) - sum(at_once) == pytest.approx(run["saving"], rel=1e-6)
    assert 0 < run["saving"] < 0.9 * run["saving_generation"]


def test_the_reward_can_be_replaced(tmp_path):
    def peak(step, end_state_cost):
        return -max(step.realised_mw.values()) - (end_state_cost > 0)

    env = gymnasium.make(ID, scenario=write_scenario(tmp_path, more=NO_AC), reward=peak)
    assert [-1 < reward < 0 for reward in episode(env, lambda t: [0, 0])[1]] == [True] * 3 + [False]


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.slow
def test_it_runs_in_vector_environments(tmp_path, mode):
    path = write_scenario(tmp_path, more=NO_AC)
    expected = [episode(gymnasium.make(ID, scenario=path), lambda t: [0, 0], seed)[1] for seed in (3, 4)]
    envs = gymnasium.make_vec(ID, 2, vectorization_mode=mode, scenario=path)
    envs.reset(seed=3)
    rewards = [envs.step(np.zeros((2, 2), np.float32))[1] for _ in range(6)]  # into the next episodes
    envs.close()
    assert np.transpose(rewards[:4]).tolist() == expected and (rewards[5] < 0).all()


def test_a_bad_action_is_refused(tmp_path):
    env = gymnasium.make(ID, scenario=write_scenario(tmp_path, more=NO_AC)).unwrapped
    env.reset()
    for action in ([0], [0, np.nan], "up"):
        with pytest.raises(dra.InputError, match="the action"):
            env.step(action)
    assert env.summary()["steps"] == 0


@pytest.mark.slow
def test_nothing_piles_up_over_episodes(tmp_path):
    env, counts = gymnasium.make(ID, scenario=write_scenario(tmp_path, more=NO_AC)), []
    Counter(n for n in range(1))  # its first generator fills the caches of every Mapping class
    for number in range(25):
        episode(env, lambda t: [0, 0], seed=1)
        if number in (4, 24):
            gc.collect()
            counts.append(Counter(type(thing).__name__ for thing in gc.get_objects()))
    grown = counts[1] - counts[0]
    del grown["ReferenceType"]  # pandas clears its dead weak references in batches
    assert grown.total() < 20, grown.most_common(5)


def test_at_a_flat_price_it_does_not_pay_to_let_cars_leave_short(tmp_path):
    changes = {'{ kind = "tcl", count = 30 }, ': "", "bus = 8": "bus = 3"}
    changes |= {'"case9"': '"simple_mv_open_ring_net"\nprice = 100'} | NIGHT
    path = write_scenario(tmp_path, changes, NO_AC + "[disturbances]\nearly_departures = 1")
    env = gymnasium.make(ID, scenario=path)
    at_once, waiting = (sum(episode(env, lambda t, a=a: [a, 0], seed=1)[1]) for a in (1, -1))
    assert env.unwrapped.summary()["ev_unserved_kwh"] > 10 and waiting == pytest.approx(at_once, abs=1e-6)
