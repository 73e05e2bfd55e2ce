"""Feedback and the lack of outside excitation are found where they are, and nowhere else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logged_records import LAGS, LAGS_PI, OPEN_LOOP, binary, in_closed_loop, logged, run

from bayes_ssm.intake.excitation import Diagnosis, diagnose_record, no_excitation_message

NOTHING, FEEDBACK, UNEXCITED = Diagnosis((), ()), Diagnosis((0,), ()), Diagnosis((0,), (0,))
EXPECTED = dict.fromkeys(OPEN_LOOP, NOTHING) | {
    "closed": FEEDBACK,
    "unstable": FEEDBACK,
    "routine": UNEXCITED,
}


def diagnosed(y, u, opens=None):
    return diagnose_record(np.c_[y], np.c_[u], opens)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_kind_of_record_gets_its_diagnosis(name):
    assert {diagnosed(*logged(name, seed)[:2]) for seed in range(20, 25)} == {EXPECTED[name]}


@pytest.mark.parametrize(
    ("name", "outputs", "inputs"),
    [
        ("hair_dryer", "^y", "^u"),
        ("gas_furnace", "co2", "gas_rate"),
        ("heating_system", "temperature", "voltage"),
        ("glass_furnace", "^y", "^u"),
        ("robot_arm", "acceleration", "torque"),
        ("ball_and_beam", "position", "angle"),
        ("cd_player_arm", "^y", "^u"),
        ("winding", "^y", "^u"),
        ("tclab_step", "temperature", "heater"),
        ("tclab_sine", "temperature", "heater"),
    ],
)
def test_real_records_raise_no_alarm(record, name, outputs, inputs):
    table = record(name)
    y, u = (table.filter(regex=columns).to_numpy(float) for columns in (outputs, inputs))
    for rows in (slice(None), slice(len(y) // 2), slice(len(y) // 3, None)):
        assert diagnosed(y[rows], u[rows]) == NOTHING


@settings(max_examples=15)
@given(
    name=st.sampled_from(["clean", "closed", "routine"]),
    seed=st.integers(0, 1000),
    powers=st.tuples(st.integers(-100, 100), st.integers(-100, 100)),
    level=st.floats(-1000, 1000),
)
def test_units_and_levels_do_not_matter(name, seed, powers, level):
    y, u, *_ = logged(name, seed)
    y, u = 10.0 ** powers[0] * (y + level), -(10.0 ** powers[1]) * (u - level)
    before = y.copy(), u.copy()
    assert diagnose_record(y[:, None], u[:, None]) == EXPECTED[name]
    np.testing.assert_array_equal((y, u), before)


def test_a_held_set_point_is_found_through_rounding_gaps_and_other_inputs():
    y, u, *_ = logged("routine", 3)
    assert diagnosed(y.round(2), u.round(2)) == UNEXCITED
    assert diagnosed(np.where(np.arange(500) % 17, y, np.nan), u) == UNEXCITED
    test_signal = binary(np.random.default_rng(0), 500, 5)
    assert diagnosed(y, np.c_[np.ones(500), test_signal, u]) == Diagnosis((2,), (2,))


def test_no_row_spans_two_experiments():
    y, u = np.hstack([logged("routine", seed)[:2] for seed in (1, 2)])
    assert diagnosed(y, u, np.arange(1000) % 500 == 0) == UNEXCITED


def test_set_points_that_differ_between_experiments_but_are_held_are_no_excitation():
    second = np.arange(1000) >= 500
    y, u = np.hstack([logged("routine", seed)[:2] for seed in (1, 2)]) + 5 * second
    opens = np.arange(1000) % 500 == 0
    assert diagnosed(y, u, opens) == UNEXCITED
    assert diagnosed(y, 1.0 * second, opens) == NOTHING


def test_a_precise_open_loop_record_of_a_plant_with_a_direct_term_raises_no_alarm():
    u, noise = np.random.default_rng(4).normal(size=(2, 400))
    assert diagnosed(run(10 * LAGS + 2, u) + 0.001 * noise, u) == NOTHING


def test_one_move_of_the_set_point_is_excitation():
    noise = np.random.default_rng(1).normal(0, 0.02, 500)
    y, u, *_ = in_closed_loop(LAGS, LAGS_PI, 1.0 * (np.arange(500) > 200), noise)
    assert diagnosed(y, u) == FEEDBACK


def test_a_plant_with_a_direct_term_and_no_noise_is_no_controller():
    u = np.random.default_rng(2).normal(size=400)
    assert diagnosed(run(LAGS + 0.1, u), u) == NOTHING


@pytest.mark.parametrize("steps", [1, 2, 5, 12])
def test_a_record_too_short_to_tell_shows_nothing(steps):
    y, u, *_ = logged("routine", 0)
    assert diagnosed(y[:steps], u[:steps]) == NOTHING


def test_shapes_are_checked_and_the_message_names_the_input():
    with pytest.raises(ValueError, match="y and u must be"):
        diagnose_record(np.zeros((5, 1)), np.zeros((4, 1)))
    message = no_excitation_message(Diagnosis((0, 1), (1,)), ["fan", "valve"])
    assert "'valve'" in message and "fan" not in message and "controller's inverse" in message
