"""Private: when to plan and when to close a step. Times are in steps of 0.1 s."""

import pytest
from scenarios import hall, plain

from sensorsel_ros import parse_scenario
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.events import Command, Reading
from sensorsel_ros.selector.timing import ClockEvent, ClockWatch, PlanTimer, step_to_close
from sensorsel_ros.tracking.single_target import Tracker


def at(steps):
    return round(steps * 10**8)


@pytest.fixture
def timer():
    timer = PlanTimer(parse_scenario(plain()))
    timer.restart(at(1000), 0.0)
    return timer


def test_a_clock_starts_once_and_jitter_is_no_jump():
    watch = ClockWatch(at(1))
    events = [watch.note(at(time)) for time in (50, 51, 50.1, 52, 50.9, 51)]
    assert events == [ClockEvent.STARTED, None, None, None, ClockEvent.WENT_BACK, None]


def test_a_step_closes_when_its_readings_are_in_or_after_the_wait():
    tracker = Tracker(parse_scenario(plain()), 100)
    tracker.command(Command(101, ((0, 1),)))
    tracker.add(Reading(0, at(101), (0.0, 0.0)))
    assert [step_to_close(tracker, at(t), at(0.25)) for t in (101, 101.2, 101.25)] == [
        100,
        100,
        101,
    ]
    tracker.add(Reading(1, at(101), (0.0, 0.0)))
    assert [step_to_close(tracker, at(t), at(0.25)) for t in (100.4, 100.99)] == [100, 101]


def test_an_estimate_brings_one_turn_at_once(timer):
    assert timer.turn(at(1000.1), 0.01) is None
    timer.accept(at(1000), at(1000.25), is_state=True)
    turn = timer.turn(at(1000.25), 0.025)
    assert (turn.step, turn.seconds) == (1001, pytest.approx(0.8 * 0.075))
    assert timer.turn(at(1000.6), 0.06) is None


def test_without_an_estimate_it_plans_at_mid_step_but_never_too_late(timer):
    turns = [timer.turn(at(time), 0.0) for time in (1000.4, 1000.5, 1001.95, 1002.5)]
    assert [turn and turn.step for turn in turns] == [None, 1001, None, 1003]
    assert timer.missed == 1
    assert timer.is_in_time(1003, at(1002.99))
    assert not timer.is_in_time(1003, at(1003))
    assert timer.missed == 2


def test_an_estimate_from_a_clock_just_ahead_starts_the_next_turn(timer):
    timer.accept(at(1001), at(1000.99), is_state=True)
    assert timer.turn(at(1000.99), 0.0).step == 1002


@pytest.mark.parametrize(
    ("document", "seconds", "is_early"),
    [
        (hall(), [0.05] * 5, True),
        (hall(), [0.001] * 4 + [0.05], False),
        ({**plain(), "motion": hall()["motion"]}, [0.05] * 5, False),
    ],
)
def test_only_many_targets_that_are_usually_slow_bring_the_turn_forward(
    document, seconds, is_early
):
    timer = PlanTimer(parse_scenario(document))
    timer.restart(at(1000), 0.0)
    for each in seconds:
        timer.note_build_time(each)
    assert (timer.turn(at(1000.1), 0.01) is not None) == is_early


@pytest.mark.parametrize(("steps_a_plan", "least"), [(0.6, 40), (1.05, 19), (1.6, 19)])
def test_an_overloaded_selector_still_sends_plans(steps_a_plan, least):
    """Stating takes two thirds of each plan's time."""
    document = hall(horizon=3)
    timer = PlanTimer(parse_scenario({**document, "motion": {**document["motion"], "dt": 0.1}}))
    time, sent = 1000.0, 0
    for _ in range(20):
        timer.note_build_time(0.1 * steps_a_plan * 2 / 3)
    while time < 1040:
        turn = timer.turn(at(time), time / 10)
        time += steps_a_plan if turn else 0.125
        sent += bool(turn) and timer.is_in_time(turn.step, at(time))
    assert sent >= least


def test_a_fast_clock_leaves_less_time_to_plan_in(timer):
    assert timer.turn(at(1040.5), 0.405).seconds == pytest.approx(0.8 * 0.05 / 10)


def test_odometry_is_wanted_only_while_the_whole_state_stays_away(timer):
    assert timer.wants_odometry(at(1000))
    timer.accept(at(1000), at(1000), is_state=True)
    assert [timer.wants_odometry(at(time)) for time in (1002.9, 1003)] == [False, True]
    assert [timer.lacks_estimates(at(time)) for time in (1050, 1051)] == [False, True]
    timer.accept(at(1001), at(1010), is_state=True)
    assert not timer.wants_odometry(at(1010))


@pytest.mark.parametrize(("stamp", "cause"), [(1011, "future_stamp"), (300, "late"), (998, "late")])
def test_an_estimate_with_a_wrong_time_is_refused(timer, stamp, cause):
    timer.accept(at(999), at(1000), is_state=False)
    with pytest.raises(RejectedError) as refusal:
        timer.accept(at(stamp), at(1000), is_state=False)
    assert refusal.value.cause == cause


@pytest.mark.parametrize("phase", [0, 0.3, 0.95])
def test_a_clock_that_ticks_once_a_step_gets_a_plan_each_step_and_none_while_paused(timer, phase):
    walls = [0.01 * count for count in range(900)]
    turns = [timer.turn(at(1000 + min(wall // 0.25, 20) + phase), wall) for wall in walls]
    steps = [turn.step for turn in turns if turn]
    assert steps == list(range(steps[0], steps[-1] + 1))
    assert (steps[0], steps[-1]) == (1003 + (phase > 0.9), 1021 + (phase > 0.9))
