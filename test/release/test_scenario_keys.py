"""The scenario keys of releases 0.1.0 to 0.3.0. Unknown keys are refused, so loading pins them."""

from pathlib import Path

import pytest
import yaml

from sensorsel_ros import evaluate, make_problem, parse_scenario, select

JAMMED, LINEAR, RADIOS, TAGS, CAMERA, HALL, MASKED = yaml.safe_load_all(
    Path(__file__).with_name("scenario_keys.yaml").read_text()
)


@pytest.mark.parametrize(
    ("document", "ids"),
    [
        (JAMMED, "p l g1 g2 n1 n2"),
        (LINEAR, "a b"),
        (RADIOS, "r b rb w"),
        (TAGS, "p"),
        (CAMERA, "c"),
        ({**CAMERA, "targets": "unlabeled"}, "c"),
        (HALL, "w b rb t1 t2 t3"),
        (MASKED, "c"),
    ],
)
def test_every_key_is_accepted(document, ids, cli, write):
    assert cli.json("check", write(document))["ids"] == ids.split()


def test_linear_models_and_their_limits_mean_what_they_did():
    problem = make_problem(parse_scenario(JAMMED))
    plan = select(problem, "exhaustive")
    assert plan.schedule == (("p", "g2"), ("p", "l", "n1"))
    assert plan.value == pytest.approx(0.577300161)
    assert evaluate(problem, [["n1"], ["n2"]]) == pytest.approx(1.04115722)
    linear = make_problem(parse_scenario(LINEAR))
    assert evaluate(linear, [["a", "b"], ["b"]]) == pytest.approx(-0.784441089)


def test_calibrate_takes_unknown_for_a_position_and_for_the_area(cli, write, tmp_path):
    """They get as far as the recording, and any other word does not."""

    def refusal(word):
        sensors = [{"id": "r", "type": "range", "noise": 1, "position": word}]
        path = write({"motion": {"dt": 1}, "area": word, "sensors": sensors})
        return cli.refusal("calibrate", "absent.csv", "--scenario", path, "--out", tmp_path / "o")

    assert "absent.csv" in refusal("unknown")
    assert "absent.csv" not in refusal("somewhere")
