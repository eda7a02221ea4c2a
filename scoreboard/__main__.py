"""Measure accuracy, print one table, and fail if a row is worse than the stored one."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from scoreboard import channel, recordings, results, robots, simulated, table
from scoreboard.cases import Case
from scoreboard.results import Row, Rows
from scoreboard.running import Outcome, outcomes

_BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2]

QUICK = (
    "simulated, mirror ruled out by the area, as given",
    "simulated, sure of the mirror image, as given",
    "simulated, crossing a line of anchors, as given",
    "simulated, outage, as given",
    "simulated, sure of a wrong start, as given",
    "simulated, frozen anchor, as given",
    "simulated, anchors send zeros, as given",
    "simulated, spikes in 15 percent, as given",
    "simulated, resting tag under max error, as given",
    "simulated, ranges 7 percent long, as given",
    "simulated, errors by place, calibrated with truth",
    "simulated, clutter",
    "ble, rectangular, as given",
    "hydrophones, whole, as given",
    "uwb without bias, second half, as given",
)
"""A case of each kind, which together take about two minutes on two cores."""


def all_cases(data: Path, converted: Path) -> list[Case]:
    of_recordings = recordings.cases(data, converted)
    return [*simulated.cases(), *of_recordings, *robots.cases(data), *channel.cases(data)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="./run scoreboard", description=__doc__)
    parser.add_argument(
        "words", nargs="*", metavar="TEXT", help="run only the cases whose names hold one of these"
    )
    parser.add_argument("--quick", action="store_true", help="run a case of each kind")
    parser.add_argument(
        "--every-trial",
        action="store_true",
        help="run a case's further trials even if its first repeats the stored result",
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=_BESIDE_THE_CHECKOUT / "shared" / "data",
        help="the folder of the public recordings (../shared/data)",
    )
    parser.add_argument(
        "--converted",
        type=Path,
        default=_BESIDE_THE_CHECKOUT / "converted",
        help="a folder with people/ and grid/, the sets that state no licence (../converted)",
    )
    parser.add_argument(
        "--stored", type=Path, default=results.STORED, help="the results to compare with"
    )
    parser.add_argument(
        "--rebase",
        action="store_true",
        help="store these results; the commit must say why, in a line that begins 'Rebased:'",
    )
    return parser


def _chosen(cases: list[Case], words: Sequence[str], *, is_quick: bool) -> list[Case]:
    if is_quick:
        cases = [case for case in cases if case.name in QUICK]
    if words:
        cases = [case for case in cases if any(word in case.name for word in words)]
    return cases


def _stored_rows(case: Case, stored: Rows) -> dict[str, Row]:
    return {method: row for (name, method), row in stored.items() if name == case.name}


def _repeats(stored: Rows, outcome: Outcome) -> bool:
    """Tell whether a case's first trial gave the stored result under every method."""
    before = _stored_rows(outcome.case, stored)
    now = outcome.rows
    return now.keys() == before.keys() and all(results.repeats(now[m], before[m]) for m in now)


def _complaints(outcome: Outcome, stored: Rows) -> list[str]:
    """Say how a case's results, over all its trials, fall short of its stored ones."""
    before = _stored_rows(outcome.case, stored)
    now = outcome.rows
    found = [f"{method}: nothing is stored; use --rebase" for method in now if method not in before]
    for method, stored_row in before.items():
        regressions = results.regressions(now.get(method, {}), stored_row)
        found += [f"{method}: {regression}" for regression in regressions]
    return found


def _judged(outcome: Outcome, stored: Rows, *, is_rebase: bool) -> tuple[str, list[str]]:
    """Return a word for the table, and the reasons why the case fails, if it does."""
    if outcome.crash:
        return "FAILS", [f"{type(outcome.crash).__name__}: {outcome.crash}"]
    if is_rebase:
        return "rebased", []
    if not outcome.is_complete:
        return "first trial repeats", []
    complaints = _complaints(outcome, stored)
    return "FAILS" if complaints else "holds", complaints


def _rebase(measured: list[Outcome], stored: Rows, path: Path) -> None:
    """Replace the stored rows of the cases that were measured, and keep all others."""
    new = {
        (outcome.case.name, method): row
        for outcome in measured
        for method, row in outcome.rows.items()
    }
    names = {name for name, _ in new}
    kept = {(name, method): row for (name, method), row in stored.items() if name not in names}
    results.save(kept | new, path)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    cases = all_cases(options.data, options.converted)
    cases = _chosen(cases, options.words, is_quick=options.quick)
    absent = Counter(case.needs for case in cases if case.needs and not case.needs.is_dir())
    for folder, count in absent.items():
        print(f"Skipping {count} cases, as there is no folder {folder}")
    cases = [case for case in cases if case.needs not in absent]
    if not cases:
        parser.error("no case is left to run; check the words, or the folders")
    if options.every_trial or options.rebase:
        cases = [replace(case, may_stop_early=False) for case in cases]

    stored = results.load(options.stored)
    measured = []
    failures = {}
    print(table.HEADER, flush=True)
    for outcome in outcomes(cases, is_settled=partial(_repeats, stored)):
        verdict, complaints = _judged(outcome, stored, is_rebase=options.rebase)
        if complaints:
            failures[outcome.case.name] = complaints
        if outcome.refusal:
            verdict += f"; tracked as given, as calibrate refused: {outcome.refusal}"
        print(table.line(outcome.case.name, outcome.rows, verdict), flush=True)
        measured.append(outcome)

    if options.rebase:
        _rebase(measured, stored, options.stored)
    print()
    for name, complaints in failures.items():
        print(name, *complaints, sep="\n    ")
    print(f"{len(cases) - len(failures)} passed, {len(failures)} failed, {absent.total()} skipped")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
