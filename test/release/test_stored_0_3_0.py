"""Files that release 0.3.0 wrote open whole, through the public surface alone.

They are never written again. `calibrate` fitted the maps to `hall.shadowed`, a fusion node learnt
learnt.json from `hall.miscalibrated`, and `sim --steps 16 --record` wrote the bag of arrivals.
ros/test_released_0_3_0.py gives the learnt file to a fusion node.
"""

import csv

import numpy as np
import pytest
import yaml
from release import hall
from release.hall import STORED
from rosbags.highlevel import AnyReader
from scipy.linalg import expm
from scipy.optimize import least_squares

from sensorsel_ros import evaluate, load_scenario, make_problem, parse_scenario, smooth

CALIBRATED = STORED / "calibrated.yaml"
LEARNT = (STORED / "learnt.json", "--scenario", STORED / "tags.yaml")
MAPPED_WALK = hall.walk(180)[100:]


def calibrated(**changes):
    """Return the calibrated scenario with some keys replaced. None takes a key away."""
    document = yaml.safe_load(CALIBRATED.read_text()) | changes
    kept = {key: value for key, value in document.items() if value is not None}
    return parse_scenario(kept, str(CALIBRATED))


def shadowed_log(folder, anchors):
    """Write new readings of two anchors along a part of the walk that was mapped."""
    ranges = hall.noisy(hall.shadowed(MAPPED_WALK), seed=1)
    silent = [name not in anchors for name in hall.ANCHORS]
    return hall.write_log(folder / "log.csv", np.where(silent, None, ranges))


def expected_error(path):
    return np.sqrt(np.trace(path.covariances, axis1=1, axis2=2).mean())


@pytest.mark.parametrize("anchors", [("a0", "a1"), ("a2", "a3")])
def test_each_map_takes_its_anchors_shadow_off(tmp_path, anchors):
    """With two anchors, nothing else can. 0.3.0 errs by 0.05 m, and by 0.25 m or more without."""
    log = shadowed_log(tmp_path, anchors)
    mapped = smooth(load_scenario(CALIBRATED), log)
    unmapped = smooth(calibrated(maps=None), log)
    assert hall.rmse(mapped.positions, MAPPED_WALK) < 0.1
    assert expected_error(mapped) < 0.15
    assert hall.rmse(unmapped.positions, MAPPED_WALK) > 0.15


def test_where_targets_went_rules_out_a_mirror_image(tmp_path):
    """Both anchors stand on the north wall, and the prior favours the far side of it."""
    prior = {"mean": [8, 0, 13, 0], "covariance": [25, 1, 50, 1]}
    path = smooth(calibrated(area=None, prior=prior), shadowed_log(tmp_path, ("a3", "a5")))
    assert hall.rmse(path.positions, MAPPED_WALK) < 0.2
    assert expected_error(path) < 0.5


@pytest.mark.parametrize("anchor", ["a0", "a2"])
def test_a_plan_values_a_mapped_anchor_by_what_its_map_leaves(anchor):
    prior = {"mean": [12, 0, 8, 0], "covariance": [0.1, 0.01, 0.1, 0.01]}
    mapped = evaluate(make_problem(calibrated(prior=prior)), [[anchor]])
    unmapped = evaluate(make_problem(calibrated(prior=prior, maps=None)), [[anchor]])
    assert mapped == pytest.approx(0.268, rel=0.04)
    assert unmapped > 1.05 * mapped


def test_the_learnt_file_gives_the_released_corrections(cli):
    result = cli.json("learnt", *LEARNT)
    found = {
        (figure["kind"], figure["quantity"], figure["sensor"], figure["target"]): figure
        for figure in result["figures"]
    }
    released = {  # value, and standard deviation
        ("scale", "range", None, None): (0.0398, 0.00065),
        ("offset", "range", None, "tag7"): (0.496, 0.0072),
        ("bias", "range", "a1", None): (0.310, 0.0115),
    }
    for key, (value, deviation) in released.items():
        assert found[key]["value"] == pytest.approx(value, abs=3 * deviation)
        assert deviation / 3 < found[key]["deviation"] < 3 * deviation
    assert all(abs(found[key]["value"]) < 0.05 for key in found.keys() - released.keys())
    assert result["out"] is None


def test_the_learnt_file_mends_a_scenario(cli, write, tmp_path):
    """The file outlives changes of noise and order, and a target's own entry takes its offset."""
    document = yaml.safe_load((STORED / "tags.yaml").read_text())
    document["sensors"] = [{**sensor, "noise": 0.003} for sensor in document["sensors"][::-1]]
    document |= {"targets": ["cart", "tag7"], "fusion": {"learn": False}}
    given, out = write(document), tmp_path / "mended.yaml"
    result = cli.json("learnt", STORED / "learnt.json", "--scenario", given, "--out", out)
    assert result["out"] == str(out)

    walk = hall.walk(20, phase=4.0)
    ranges = {tag: hall.noisy(hall.miscalibrated(walk, tag)) for tag in ("cart", "tag7")}
    log = hall.write_log(tmp_path / "log.csv", ranges)
    path = smooth(load_scenario(out), log)
    for tag in ranges:
        assert hall.rmse(path.positions[np.array(path.targets) == tag], walk) < 0.08
    sensors = {sensor["id"]: sensor for sensor in yaml.safe_load(out.read_text())["sensors"]}
    assert (sensors["a1"]["scale"], sensors["a1"]["bias"]) == pytest.approx((1.04, 0.3), rel=0.1)

    assert "--force" in cli.refusal("learnt", *LEARNT, "--out", out)
    cli.text("learnt", *LEARNT, "--out", out, "--force")
    assert yaml.safe_load(out.read_text())["targets"] == ["cart", "tag*"]


def test_the_learnt_file_is_not_applied_to_a_site_that_has_changed(cli, write):
    document = yaml.safe_load((STORED / "tags.yaml").read_text())
    document["sensors"][0]["position"] = [1, 0]
    refusal = cli.refusal("learnt", STORED / "learnt.json", "--scenario", write(document))
    assert "learnt.json" in refusal


def stored_estimates(bag):
    """Return x and y of every estimate that the live fusion node published, read without us."""
    with AnyReader([bag]) as reader:
        points = [
            reader.deserialize(raw, connection.msgtype).pose.pose.position
            for connection, _, raw in reader.messages()
            if connection.topic == "/target/estimate"
        ]
    return np.array([[point.x, point.y] for point in points])


def likeliest_positions(bag):
    """Return each step's position by least squares over all steps so far, read without us."""
    site = yaml.safe_load(bag.with_suffix(".yaml").read_text())
    places = {f"/sensors/{one['id']}/measurement": one["position"] for one in site["sensors"]}
    emissions = {}
    with AnyReader([bag]) as reader:
        for connection, _, raw in reader.messages():
            if connection.topic in places:
                message = reader.deserialize(raw, connection.msgtype)
                step = round((message.header.stamp.sec + message.header.stamp.nanosec / 1e9) / 0.25)
                arrival = *places[connection.topic], 343 * message.vector.x
                emissions.setdefault(step, []).append(arrival)
    emissions = [np.array(emissions[step]) for step in sorted(emissions)]

    # Van Loan's exponential, for a velocity that decays in 4 s and has a q of 0.3.
    slopes = np.kron(np.eye(2), [[0, 1], [0, -1 / 4]])
    blocks = expm(0.25 * np.block([[-slopes, np.diag([0, 0.3] * 2)], [0 * slopes, slopes.T]]))
    transition = blocks[4:, 4:].T
    noise_root = np.linalg.cholesky(transition @ blocks[:4, 4:])
    mean, variances = np.array(site["prior"]["mean"]), site["prior"]["covariance"]

    def errors(flat):
        states = flat.reshape(-1, 4)
        moves = states[1:] - states[:-1] @ transition.T
        found = [(states[0] - mean) / np.sqrt(variances), *np.linalg.solve(noise_root, moves.T)]
        for state, arrivals in zip(states[1:], emissions, strict=False):
            delays = arrivals[:, 2] - np.linalg.norm(arrivals[:, :2] - state[::2], axis=1)
            found.append((delays - delays.mean()) / 0.05)
        return np.concatenate(found)

    return [least_squares(errors, np.tile(mean, n + 2)).x[-4::2] for n in range(len(emissions))]


def test_the_bag_of_arrivals_gives_its_live_run_again(cli, tmp_path):
    """The live run erred by 0.053 m. Another sound filter lies well within that of it.

    While its belief was wide, the live filter wasted an arrival of each emission. So its estimates
    hold from the seventh step on, and a textbook fit says what is right in all of them.
    """
    bag, steps = STORED / "arrival", tmp_path / "steps.csv"
    assert cli.json("inspect", bag)["messages"] == 134
    result = cli.json("analyze", bag, "--scenario", f"{bag}.yaml", "--steps-csv", steps)
    (run,) = result["runs"]
    assert (run["method"], run["steps"], run["faults"]) == ("recorded", 16, {})
    assert run["activations"] == {"a0": 10, "a1": 15, "a2": 8, "a3": 9, "a4": 14, "a5": 8}
    assert run["rmse"] < 0.07
    assert 0.7 < run["nees"] < 3
    assert result["live_deviation"] < 0.1
    rows = csv.DictReader(steps.read_text().splitlines())
    positions = [[float(row["x"]), float(row["y"])] for row in rows]
    assert hall.rmse(positions[6:], stored_estimates(bag)[6:]) < 0.01
    assert hall.rmse(positions, likeliest_positions(bag)) < 0.01
