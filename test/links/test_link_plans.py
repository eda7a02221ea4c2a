"""One plan of links, against brute force with a textbook Kalman filter."""

from itertools import combinations, product

import numpy as np
import pytest

from sensorsel_ros import make_problem, parse_scenario, select
from sensorsel_ros.model.events import Command, Slot
from sensorsel_ros.planning.links.lasting_value import lasting_weights
from sensorsel_ros.planning.problem.energy import Ledger

F = np.array([[1.0, 0.5], [0.0, 1.0]])
Q = np.array([[0.02, 0.03], [0.03, 0.1]])


def small(seed, *, listens=False):
    """Two targets on a line, and three sensors that each read a mix of place and speed."""
    random = np.random.default_rng(seed)
    sensors = [
        {"id": f"s{n}", "type": "linear", "H": [random.normal(size=2).tolist()], "listens": listens}
        | {"noise": random.uniform(0.1, 1)}
        for n in range(3)
    ]
    targets = [
        {"id": name, "weight": random.uniform(0.5, 2)}
        | {"prior": {"mean": [0, 0], "covariance": random.uniform(0.3, 3, 2).tolist()}}
        for name in "ab"
    ]
    return {
        "motion": {"model": "linear", "dt": 1, "F": F.tolist(), "Q": Q.tolist(), "position": [0]},
        "targets": targets,
        "sensors": sensors,
        "selection": {"horizon": 2, "links": 1 if listens else 2},
    }


def cost_of(document, links):
    total = 0.0
    for target in document["targets"]:
        covariance = np.diag(target["prior"]["covariance"])
        for step in links:
            covariance = F @ covariance @ F.T + Q
            for sensor in document["sensors"]:
                if {(sensor["id"], target["id"]), ("", target["id"])} & set(step):
                    row = np.array(sensor["H"])
                    gain = covariance @ row.T / (row @ covariance @ row.T + sensor["noise"])
                    covariance = covariance - gain @ row @ covariance
            total += target["weight"] * np.trace(covariance) / len(links)
    return total


@pytest.mark.parametrize("listens", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_value_is_true_and_the_bound_lies_below_the_best_plan(seed, listens):
    document = small(seed, listens=listens)
    plan = select(make_problem(parse_scenario(document)))
    slots = list(product([""] if listens else ["s0", "s1", "s2"], "ab"))
    steps = list(combinations(slots, document["selection"]["links"]))
    best = min(cost_of(document, links) for links in product(steps, repeat=2))
    assert plan.value == pytest.approx(cost_of(document, plan.links))
    assert cost_of(document, [slots] * 2) < plan.bound <= best * (1 + 1e-9)
    assert plan.value < 1.1 * best


def test_a_gain_lasts_until_the_process_noise_has_built_up_the_error_again():
    """For a random walk that is the variance over the noise of a step, within the interpolation."""
    steps = np.array([0.5, 2, 8, 23, 100, 1e6])
    ones = np.ones((len(steps), 1, 1))
    weights = lasting_weights(steps[:, None, None], ones, ones, np.ones(1))
    assert weights.ravel() == pytest.approx([1, 2, 8, 23, 100, 1024], rel=0.15)


def test_the_energy_file_keeps_the_targets_batteries_and_the_plan_that_is_out(tmp_path):
    document = small(0)
    document["targets"][0].update(battery=10, budget=3)
    scenario = parse_scenario(document)
    ledger = Ledger(scenario)
    slots = (Slot(0, "a"), Slot(1, "a")), (Slot(2, "a"), Slot(0, "b"))
    ledger.standing = Command(5, ((0, 1), (0, 2)), slots=slots)
    ledger.settle(5)
    ledger.save(tmp_path / "energy.json")

    again = Ledger.load(tmp_path / "energy.json", scenario)
    assert again.targets.caps(["a", "b"]).tolist() == [[1, np.inf], [3, np.inf]]
    again.settle(100)
    assert again.targets.spent == {"a": 3}

    without = Ledger.load(tmp_path / "energy.json", parse_scenario(small(0)))
    without.save(tmp_path / "energy.json")
    assert Ledger.load(tmp_path / "energy.json", scenario).targets.left("a") == 8
