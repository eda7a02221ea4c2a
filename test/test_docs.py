"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from sensorsel_ros import load_scenario, make_problem, select

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split()[1])
def test_python_examples_print_a_schedule(code, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert "('s" in capsys.readouterr().out


def test_the_example_scenario_can_be_planned(tmp_path):
    (text,) = blocks("yaml")
    (tmp_path / "s.yaml").write_text(text, encoding="utf-8")
    assert len(select(make_problem(load_scenario(tmp_path / "s.yaml")), "search").schedule) == 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
