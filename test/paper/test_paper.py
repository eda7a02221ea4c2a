"""`sensorsel paper`."""

import csv

import numpy as np
import pytest


def columns(folder, number, layout=""):
    with (folder / f"figure_{number:02}.csv").open() as file:
        rows = [row[2:] for row in csv.reader(file) if row[0] == layout]
    return np.array(rows, dtype=float).T


@pytest.mark.long
def test_the_quick_run_draws_every_figure_and_its_numbers_obey_theory(cli, tmp_path):
    out = tmp_path / "figures"
    assert len(cli.json("paper", "--out", out, "--quick", "--jobs", 1)["files"]) == 28
    assert all(
        (out / f"figure_{n:02}.png").read_bytes().startswith(b"\x89PNG") for n in range(1, 15)
    )
    assert (np.diff(columns(out, 1)) < 0).all()
    for number in (3, 4):
        exhaustive, *others = columns(out, number)
        assert (exhaustive <= np.array(others) + 1e-9).all()
    assert not columns(out, 8).any()
    for layout in ("wide", "square"):
        for number in (9, 11):
            best, *others = columns(out, number, layout)
            assert (best >= np.array(others) - 1e-9).all()
    assert "exists" in cli.refusal("paper", 2, "--out", out, "--quick")


def test_an_example_of_each_kind_of_noise(cli, tmp_path):
    for example in (1, 4):
        cli.json("paper", example, "--out", tmp_path, "--quick", "--jobs", 1)
    assert (np.diff(columns(tmp_path, 1)) < 0).all()
    best, *others = columns(tmp_path, 9, "wide")
    assert (best >= np.array(others) - 1e-9).all()
