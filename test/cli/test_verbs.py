"""`plan`, `check`, `inspect` and what every verb promises."""

import pytest
from reference import Reference
from scenarios import jammed, plain


def test_plan_prints_the_promised_keys_and_obeys_its_flags(cli, write):
    document = jammed(3, horizon=2)
    plan = cli.json(
        "plan", write(document), "--method", "exact", "--objective", "logdet", "--time-limit", 30
    )
    document["selection"]["objective"] = "logdet"
    reference = Reference(document)
    assert plan["value"] == pytest.approx(reference.value(reference.indices(plan["schedule"])))
    assert plan["bound"] == pytest.approx(reference.optimum())
    assert plan["seconds"] > 0
    assert cli.json("plan", write(document), "--method", "random")["bound"] is None
    assert "proven optimal" in cli.text("plan", write(document))


def test_check_summarises(cli, write):
    assert cli.json("check", write(plain()))["types"] == {"position": 4}
    assert "2 a step, over 3 steps of 0.1 s" in cli.text("check", write(plain()))


@pytest.mark.parametrize("verb", ["check", "plan", "sim"])
def test_a_faulty_scenario_exits_2_with_file_key_and_mend(cli, write, verb):
    path = write(plain(horizn=3))
    assert cli.refusal(verb, path).startswith(f"sensorsel: {path}: line ")
    assert "selection.horizn: unknown key; did you mean 'horizon'?" in cli.refusal(verb, path)
    assert f"{path}: no schedule meets selection.count" in cli.refusal(verb, write(plain(budget=1)))
    assert "cannot be read" in cli.refusal(verb, path.with_name("absent.yaml"))
    assert "cannot be read" in cli.refusal(verb, path.parent)


@pytest.mark.parametrize(
    "arguments",
    [
        ["sim", "--steps", "0"],
        ["sim", "--rate", "fast"],
        ["sim", "--seed", "-1"],
        ["plan", "x", "--time-limit", "nan"],
    ],
)
def test_a_bad_flag_exits_2_and_is_named(cli, arguments):
    assert f"argument {arguments[-2]}" in cli.refusal(*arguments)


def test_inspect_reads_tables_too(cli, tmp_path):
    (tmp_path / "r.csv").write_text("time;a;b\n1;2;\n2;3;4\n")
    assert [
        (t["name"], t["messages"]) for t in cli.json("inspect", tmp_path / "r.csv")["topics"]
    ] == [("a", 2), ("b", 1)]
    (tmp_path / "empty").mkdir()
    assert "no readable" in cli.refusal("inspect", tmp_path / "empty")
