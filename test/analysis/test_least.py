"""How little will do: the search, polled logs, long logs and a shared channel."""

import re

import numpy as np
import pytest
from scenarios import plain, ring
from tables import record, record_several
from warehouse import warehouse

from sensorsel_ros.analysis.polling import detect_polling
from sensorsel_ros.analysis.rate_search import candidate_policies, search_lowest_rate
from sensorsel_ros.analysis.runs import SUFFICIENT_ERROR_RATIO


@pytest.mark.parametrize("most", [4, 6, 40, 1000])
@pytest.mark.parametrize("power", [0.01, 0.1, 0.4, 1.0])
def test_the_search_finds_what_trying_all_would_in_a_few_trials(most, power):
    candidates = candidate_policies("auto", most, None, plans_links=False)
    tried = {}

    def ratio(policy):
        return (most / policy.rate) ** power

    search_lowest_rate(candidates, most, {}, lambda policy: tried.setdefault(policy, ratio(policy)))

    def least(policies):
        return min(
            (policy.rate for policy in policies if ratio(policy) <= SUFFICIENT_ERROR_RATIO),
            default=None,
        )

    assert least(tried) == least(candidates)
    assert len(tried) <= 5


def test_a_count_that_the_limits_rule_out_hides_no_smaller_one():
    tried = {}

    def trial(policy):
        return tried.setdefault(policy, np.inf if policy.rate > 3 else 1.1 + (policy.rate < 2))

    search_lowest_rate(candidate_policies("auto", 8, None, plans_links=False), 8, {}, trial)
    assert (
        min(policy.rate for policy, ratio in tried.items() if ratio <= SUFFICIENT_ERROR_RATIO) == 2
    )


def test_only_sensors_that_take_turns_count_as_polled():
    random = np.random.default_rng(0)
    everyone = {(sensor, "") for sensor in range(4)}
    in_turn = [{(step % 4, "")} if random.random() < 0.95 else set() for step in range(100)]
    together = [everyone if step % 4 == 0 else set() for step in range(100)]
    lossy = [{link for link in sorted(everyone) if random.random() < 0.3} for _ in range(100)]
    assert detect_polling(in_turn).cycle == 4
    assert [detect_polling(steps) for steps in (together, lossy, [everyone] * 100, [])] == [
        None
    ] * 4


def test_a_polled_log_gives_planning_no_false_lead(cli, write, tmp_path):
    document = ring(4)
    readings, truth = record(document, tmp_path, 60)
    header, *rows = readings.read_text().splitlines()
    polled = [row for n, row in enumerate(rows) if n % 4 == (n // 4 + 1) % 4]
    readings.write_text("\n".join([header, *polled]))
    source = readings, "--truth", truth, "--scenario", write(document)
    result = cli.json("analyze", *source, "--count", 1, "--method", "auto,round_robin,all")
    errors = [run["rmse"] for run in result["runs"]]
    assert errors == pytest.approx([errors[-1]] * 3)
    assert result["verdict"]["beats_turns"] is None
    assert "polled in turn, once round in 4 steps" in " ".join(result["verdict"]["text"])


def test_it_goes_below_one_a_step_where_the_error_is_the_sensors_own(cli, write, tmp_path):
    """The target hardly moves, and all sensors share an offset that no averaging removes."""
    true, believed = plain(3, horizon=1), plain(3, horizon=1)
    for document in (true, believed):
        document["motion"]["q"] = 1e-6
        document["prior"] = {"mean": [0, 0, 0, 0], "covariance": [100, 1e-6, 100, 1e-6]}
    for sensor in believed["sensors"]:
        sensor["noise"] = 1.0
    for sensor in true["sensors"]:
        sensor.update(noise=1e-4, bias=0.1)
    readings, truth = record(true, tmp_path, 60)
    verdict = cli.json("analyze", readings, "--truth", truth, "--scenario", write(believed))
    assert re.match(
        r"1 of 3 sensors every \d+ steps \(.* s\) will do", verdict["verdict"]["text"][0]
    )


def test_a_long_log_is_answered_from_segments_that_stand_for_it(cli, write, tmp_path, monkeypatch):
    monkeypatch.setattr("sensorsel_ros.analysis.playback._SEGMENT_STEPS", 45)
    monkeypatch.setattr("sensorsel_ros.analysis.playback._MAX_SEGMENTS", 6)
    document = plain(2, horizon=1, count=1)
    readings, truth = record(document, tmp_path, 540)
    arguments = "analyze", readings, "--truth", truth, "--scenario", write(document)
    sampled, whole = cli.json(*arguments), cli.json(*arguments, "--method", "all")
    assert "6 segments spread over it: 195 of its 540 steps" in " ".join(sampled["verdict"]["text"])
    assert whole["runs"][0]["steps"] == 540
    assert sampled["runs"][-1]["rmse"] == pytest.approx(whole["runs"][0]["rmse"], rel=0.15)


def test_under_links_it_says_how_many_targets_the_channel_holds(cli, write, tmp_path):
    document = warehouse(3, links=6)
    source = *record_several(document, tmp_path, 40), "--scenario", write(document)
    result = cli.json("analyze", *source, "--method", "auto", "--max-error", 0.5)
    text = " ".join(result["verdict"]["text"])
    match = re.search(
        r"takes ([\d.]+) exchanges a step, so a channel of 6 links holds about (\d+)", text
    )
    slots_per_target = sum(result["runs"][-1]["exchanges"].values()) / 40 / 3
    assert float(match[1]) == pytest.approx(slots_per_target, rel=0.05)
    assert int(match[2]) == int(6 / slots_per_target) > 3


def test_the_channel_is_the_scenarios_though_all_on_is_listed_first(cli, write, tmp_path):
    document = warehouse(2, links=30)
    source = *record_several(document, tmp_path, 15), "--scenario", write(document)
    verdict = cli.json("analyze", *source, "--method", "all,auto")["verdict"]
    assert re.search(r"a channel of 30 links holds about [1-9]", " ".join(verdict["text"]))


def test_it_advises_no_more_links_than_the_channel_has(cli, write, tmp_path):
    document = warehouse(2, links=1)
    source = *record_several(document, tmp_path, 20), "--scenario", write(document)
    verdict = cli.json("analyze", *source)["verdict"]
    assert verdict["links"] > 1
    assert verdict["text"][-1].startswith("Next: say what accuracy you need with --max-error")
