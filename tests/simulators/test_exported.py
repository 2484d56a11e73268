"""What exported FMUs need and do: parameters, times, arrays, ends of their own, and bad habits."""

import json
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from plants import TASK, Plain

from cclqr_gym import Controller, InputError, score
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.simulators.checked import SimulatorTimeout
from cclqr_gym.simulators.fmu import FMUEnv
from cclqr_gym.simulators.pool import SimulatorPool
from cclqr_gym.simulators.process import Watch
from cclqr_gym.wrappers import TaskReward

slow = pytest.mark.slow
versions = pytest.mark.parametrize("version", [2, 3])
DRIVEN = {"dt": 1, "disturbances": ["w"], "noise": 1}


def task_with(**keys):
    limit = {"output": keys.get("outputs", ["x"])[0], "upper": 2, "delta": 0.05}
    return load_task(TASK | {"dt": 1, "constraints": limit} | keys, simulated=True)


@pytest.fixture
def env(compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield lambda version, **keys: stack.enter_context(FMUEnv(compiled[version], task_with(**keys), tmp_path))


def stepped(env, *u):
    y, _, terminated, truncated, _ = env.step(np.array(u, dtype=float))
    return y.tolist(), terminated, truncated


@versions
def test_parameters_and_start_values_hold_in_every_episode(version, env):
    # As YAML gives them, in text; and as TOML gives a dotted name.
    given = {"pump": {"gain": "2.5"}, "X": 4, "w": 1, "reversed": "true", "label": "north", "count": "-3e2"}
    plant = env(version, parameters=given, outputs=["x", "label_length", "counted"])
    for _ in range(2):
        assert plant.reset()[0].tolist() == [4, 5, -300] and stepped(plant, 3)[0][0] == 4 - 2.5 * (3 + 1)


@versions
@pytest.mark.parametrize(
    ("keys", "start", "stop", "steps"),
    [
        ({"start_time": 2, "stop_time": 5.5, "time_unit": "min"}, 120, 330, 3),
        ({"stop_time": 0.3, "dt": 0.1}, 0, 0.3, 3),  # 0.2 + 0.1 is over 0.3
        ({"start_time": -1, "stop_time": 0}, -1, 0, 1),
    ],
)
def test_an_episode_runs_from_the_start_time_to_the_stop_time(version, keys, start, stop, steps, env):
    plant = env(version, outputs=["clock", "stop"], **keys)
    for _ in range(2):
        assert plant.reset()[0] == pytest.approx([start, stop])
        assert [stepped(plant, 0)[1:] for _ in range(steps)] == [(False, False)] * (steps - 1) + [(False, True)]


def test_any_alias_of_a_variable_can_be_set(env):
    plant = env(2, inputs=["valve.u"], parameters={"tank.x": 4})
    assert plant.reset()[0] == [4] and stepped(plant, 1)[0] == [5]


def test_the_entries_of_arrays(env):
    plant = env(3, inputs=["v[2]"], outputs=["y[2]", "x", "Y[ 1 ]"], parameters={"M[1,2]": 10})
    plant.reset()
    assert stepped(plant, 3)[0] == [3, 0, 7 + 10 * 3]  # v[1] keeps its start value


def test_an_array_whose_size_is_a_parameter(env):
    given = {"M": [[1, 2, 3], [4, 5, 6], [7, 8, 9]], "n": 3, "v[2]": 100}
    plant = env(3, inputs=["v[3]", "u", "v[1]"], outputs=["y[3]", "y[1]", "x"], parameters=given)
    plant.reset()
    assert stepped(plant, 1, 5, 10)[0] == [70 + 800 + 9, 10 + 200 + 3, 5]


@pytest.mark.parametrize(
    ("version", "given"),
    [(2, {"ends_at": 2}), (2, {"limits": [9, 1.5]}), (3, {"ends_at": 2}), (3, {"ends_at": 1, "habit": "discards"})],
)
def test_an_fmu_may_end_its_own_run(version, given, env):
    plant, steps = env(version, parameters=given), given.get("ends_at", 2)
    for _ in range(2):
        plant.reset()
        assert [stepped(plant, 1) for _ in range(steps)] == [([i + 1], i + 1 == steps, False) for i in range(steps)]


@versions
def test_a_step_that_is_only_discarded_is_a_fault(version, env):
    (plant := env(version, parameters={"habit": 4})).reset()
    with pytest.raises(RuntimeError, match="discarded the step from 0 s"):
        stepped(plant, 1)


@versions
@pytest.mark.parametrize("habit", ["fails_to_terminate", "litters"])
def test_a_bad_habit_needs_no_new_process(version, habit, env):
    plant = env(version, parameters={"habit": habit})
    for _ in range(3):
        assert plant.reset()[0] == [0] and stepped(plant, 1)[0] == [1]


@versions
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"disturbances": ["u"], "noise": 1}, "'u' is in both inputs and disturbances"),
        ({"disturbances": ["U"], "noise": 1}, "'u' in inputs and 'U' in disturbances are one variable"),
        ({"disturbances": ["u (V)"], "noise": 1}, "are one variable"),
        ({"disturbances": ["valve.u"], "noise": 1}, "are one variable"),
        ({"disturbances": ["w", "W"], "noise": 1}, "are one variable"),
        ({"inputs": ["u", "U"]}, "are one variable"),
        ({"outputs": ["x", "X"]}, "are one variable"),
        ({"parameters": {"u": 1}}, "'u' in inputs and 'u' in parameters are one variable"),
        (DRIVEN | {"parameters": {"w": 1}}, "are one variable"),
        ({"parameters": {"x": 1, "X": 2}}, "are one variable"),
        ({"parameters": {"pump.gain": 1, "pump": {"gain": 2}}}, "gives pump.gain twice"),
        ({"parameters": {"pump.gian": 1}}, "no variable 'pump.gian'; did you mean 'pump.gain'"),
        ({"parameters": {"gain": 1}}, "did you mean 'pump.gain'"),
        ({"parameters": {"pump.gain": 11}}, "must be from 0 to 10"),
        ({"parameters": {"pump.gain": True}}, "must be a number"),
        ({"parameters": {"pump.gain": float("nan")}}, "must be finite"),
        ({"parameters": {"pump.gain": [1, 2]}}, "is a single number, but the task gives a list of 2"),
        ({"parameters": {"count": 1.5}}, "must be a whole number"),
        ({"parameters": {"count": 2**31}}, "the limit is"),
        ({"parameters": {"reversed": 2}}, "must be true or false"),
        ({"parameters": {"habit": "liters"}}, "did you mean 'litters'"),
        ({"parameters": {"clock": 1}}, "is computed by the FMU"),
        ({"parameters": {"label": None}}, "has no value"),
        ({"parameters": [1]}, "must be a table"),
        ({"outputs": ["x[2]"]}, "'x' is a single value"),
        ({"constraints": {"output": "x[2]", "upper": 2, "delta": 0.05}}, r"x\[2\]"),
        ({"start_time": 5, "stop_time": 5}, "stop_time must be after start_time"),
        ({"stop_time": 0.5}, "at least one step"),
        ({"start_time": 1e30}, "lost in its round-off"),
    ],
)
def test_a_task_that_does_not_fit_is_refused(version, keys, message, env):
    with pytest.raises(InputError, match=message):
        env(version, **keys)


@pytest.mark.parametrize(
    ("version", "keys", "message"),
    [
        (3, {"dt": 0.25}, "multiple of the fixedInternalStepSize of plant3.fmu, 0.1 s, such as 0.2 s"),
        (3, {"dt": 1e-9}, "such as 0.1 s"),
        (3, {"outputs": ["y"]}, r"entries are y\[1\] to y\[2\]"),
        (3, {"outputs": ["y[0]"]}, r"entries are y\[1\] to y\[2\]"),
        (3, {"outputs": ["y[3]"]}, r"entries are y\[1\] to y\[2\]"),
        (3, {"parameters": {"M": [1, 0, 0, 1]}}, "is 2 x 2, but the task gives a list of 4"),
        (3, {"parameters": {"n": 3, "M[1,1]": 2}}, "give the others in parameters"),
        (3, {"inputs": ["v[1]"], "parameters": {"v": [1, 2]}}, "are one variable"),
        (2, {"parameters": {"limits": [1]}}, "is a list of 2, but the task gives a list of 1"),
        (2, {"parameters": {"limits[3]": 1}}, r"no variable 'limits\[3\]'"),
    ],
)
def test_a_step_or_an_entry_that_does_not_fit_is_refused(version, keys, message, env):
    with pytest.raises(InputError, match=message):
        env(version, **keys)


def test_the_keys_are_stored_and_are_never_silently_left_out(on):
    keys = {"parameters": {"a.b": [1, 2], "c": False}, "start_time": 0, "stop_time": 9}
    stored = task_with(**keys).to_dict()
    assert stored == task_with().to_dict() | keys == load_task(json.loads(json.dumps(stored)), simulated=True).to_dict()
    assert "parameters, start_time, stop_time are ignored" in load_task(TASK | keys).notes[0]
    for command in ("train", "sweep"):
        status, _, errors = on("Plain", command, **keys)
        assert status == 2 and "only an FMU takes the task's parameters, start_time, stop_time" in errors
    with pytest.raises(InputError, match="only an FMU"):
        TaskReward(Plain(), TASK | keys)


@slow
def test_only_an_end_that_comes_whatever_is_done_is_no_failure(compiled):
    task = task_with(outputs=["x", "pid"], parameters={"ends_at": 4, "ends_above": 10, "habit": "litters"})
    with closing(SimulatorPool(str(compiled[2]), task, 1)) as pool:
        pool.reset()
        run = pool.run(np.zeros((1, 2)), np.reshape([0, 20, 1, 1, 1, 1, 0, 0, 20.0], (1, -1, 1)), None)
    assert np.flatnonzero(run.done).tolist() == [1, 5, 8] and np.flatnonzero(run.diverged).tolist() == [1, 8]
    assert np.ptp(run.states[1]) == 0  # all in one process


@slow
@pytest.mark.parametrize(("given", "status"), [({"ends_at": 500}, 0), ({"ends_above": 3.5}, 3)])
def test_training_on_one_that_ends_its_own_run(given, status, compiled, on, scalar):
    keys = DRIVEN | {"parameters": given}
    assert on(compiled[2], "train", "--out", "run", "--steps", 5000, "--delta", "20%", **keys)[0] == status
    assert json.loads(Path("run/results.json").read_text())["verdict"]["met"] == (status == 0)
    assert status or score(scalar, Controller.load("run")).cost < 1.02 * 1.618


@slow
def test_one_that_hangs_gets_no_second_process(compiled):
    task = task_with(parameters={"habit": "hangs_again"})
    with closing(SimulatorPool(str(compiled[3]), task, 1, watch=(watch := Watch()))) as pool:
        pool.reset()
        watch.timeout = 0.3
        with pytest.raises(SimulatorTimeout, match=r"plant3\.fmu did not finish its reset"):
            pool.reset()
