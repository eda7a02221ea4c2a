"""A column called `tag` or `target` may name several targets, or hold notes on one."""

import numpy as np
import pytest
import yaml
from scenarios import ring

STEPS = 90
ANCHORS = np.array([sensor["position"] for sensor in ring(3)["sensors"]])
NOTES = {
    "mostly empty": lambda n: {5: "door", 30: "turn, left", 60: "door"}.get(n, ""),
    "dashes": lambda n: ("door", "-", "-", "turn", "n/a")[n % 5],
    "one note": lambda n: "door" * (n == 7),
    "trials": lambda n: f"trial {n // 30}",
    "phases that return": lambda n: ("walk", "rest")[n // 20 % 2],
    "a text a row": lambda n: f"sample {n}",
    "verdicts": lambda n: ("ok", "weak", "ok", "good")[n * n // 7 % 4],
}
TAGS = {  # each step's rows, as (tag, seconds late)
    "at one time": lambda n: [("A", 0), ("B", 0)],
    "staggered": lambda n: [("A", 0), ("B", 0.04)],
    "in turns": lambda n: [("AB"[n % 2], 0)],
    "in long turns": lambda n: [("AB"[n // 15 % 2], 0)],
    "a rare one": lambda n: [("A", 0)] + [("B", 0.04)] * (n % 30 == 5),
    "a visitor": lambda n: [("A", 0)] + [("B", 0.04)] * (40 < n < 48),
}


def tables(folder, rows_of, heading="tag", *, wide=False):
    """Write readings and truth. Tag B is 3 m from the path that all other rows are on."""
    random = np.random.default_rng(0)
    readings = [f"time,{heading}," + ("a0,a1,a2" if wide else "sensor,range")]
    truth = [f"time,{heading},x,y"]
    for step in range(STEPS):
        for label, late in rows_of(step):
            start, position = (
                f'{step / 10 + late:.2f},"{label}"',
                [step / 300, 3.0 * (label == "B")],
            )
            ranges = random.normal(np.linalg.norm(ANCHORS - position, axis=1), 0.1).round(3)
            cells = [f"a{n},{metres}" for n, metres in enumerate(ranges)]
            readings += [f"{start},{c}" for c in ([",".join(map(str, ranges))] if wide else cells)]
            truth.append(f"{start},{position[0]},{position[1]}")
    paths = folder / f"{heading}.csv", folder / f"{heading}_truth.csv"
    for path, lines in zip(paths, (readings, truth), strict=True):
        path.write_text("\n".join([*lines, ""]))
    return paths


@pytest.mark.parametrize(("heading", "wide"), [("tag", False), ("Target", True)])
@pytest.mark.parametrize("kind", NOTES)
def test_notes_change_nothing_and_are_mentioned(cli, write, tmp_path, kind, heading, wide):
    def results(name):
        readings, truth = tables(tmp_path, lambda n: [(NOTES[kind](n), 0)], name, wide=wide)
        source, out = (readings, "--truth", truth), tmp_path / f"{name}.yaml"
        result = cli.json("analyze", *source, "--scenario", write(ring(3)), "--method", "all")
        if name == heading:  # init would take another column of text for the sensors' names.
            assert cli.json("init", *source, "--out", out)["ids"] == ["a0", "a1", "a2"]
            assert "targets" not in yaml.safe_load(out.read_text())
        return result["runs"], " ".join(result["read"]).count("read as one target's")

    runs, mentions = results(heading)
    assert (runs, 0) == results("remark")
    assert mentions == (1 if kind == "one note" else 2)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", TAGS)
def test_real_tags_are_refused_with_advice(cli, write, tmp_path, kind, wide):
    readings, truth = tables(tmp_path, TAGS[kind], wide=wide)
    arguments = ("analyze", readings, "--truth", truth, "--scenario", write(ring(3)))
    assert "--where tag=A, or give the scenario targets" in cli.refusal(*arguments)
    assert "--truth-where tag=A" in cli.refusal(*arguments, "--where", "tag=A")
    cli.text("init", readings, "--truth", truth, "--out", tmp_path / "first.yaml")
    assert yaml.safe_load((tmp_path / "first.yaml").read_text())["targets"] == ["A", "B"]


def test_tags_in_a_file_each_or_with_anchors_of_their_own_are_refused(cli, write, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    for tag, sensor in (("A", "a0"), ("B", "a1")):
        rows = "".join(f"{n / 10},{tag},{sensor},40\n" for n in range(STEPS))
        (folder / f"{tag}.csv").write_text(f"time,tag,sensor,range\n{rows}")
    assert "several targets" in cli.refusal("analyze", folder, "--scenario", write(ring(3)))


def test_a_column_that_is_said_to_name_targets_does(cli, write, tmp_path):
    readings, _ = tables(tmp_path, lambda n: [("AB"[n // 45], 0)])
    source, out = (readings, "--columns", "target=tag"), tmp_path / "first.yaml"
    assert "several targets" in cli.refusal("analyze", *source, "--scenario", write(ring(3)))
    cli.text("init", *source, "--out", out)
    assert yaml.safe_load(out.read_text())["targets"] == ["A", "B"]
