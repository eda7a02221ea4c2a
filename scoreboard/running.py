"""Runs the cases' calibrations and trials on all cores."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib import cpu_count

from scoreboard.cases import Case, Metrics, save_fit
from scoreboard.results import Row, summed_up
from sensorsel_ros import InputError

Trial = dict[str, Metrics]
"""What one seed or start gave, by method."""


@dataclass
class Outcome:
    """A case's trials, while they run and afterwards."""

    case: Case
    fitted: Path | None = None
    refusal: str = ""  # why `calibrate` gave no scenario, which leaves a user with the given one
    crash: BaseException | None = None
    trials: list[Future[Trial]] = field(default_factory=list)

    def start(self, pool: ProcessPoolExecutor, total: int) -> None:
        """Submit the trials that are lacking for so many."""
        for number in range(len(self.trials), total):
            self.trials.append(pool.submit(self.case.trial, number, self.fitted))

    def wait(self) -> None:
        for trial in self.trials:
            self.crash = self.crash or trial.exception()

    @property
    def is_complete(self) -> bool:
        return len(self.trials) == self.case.trials

    @property
    def rows(self) -> dict[str, Row]:
        """The results by method. A crash leaves none."""
        if self.crash:
            return {}
        results = [trial.result() for trial in self.trials]
        return {
            method: summed_up([result[method] for result in results if method in result])
            for method in results[0]
        }


def outcomes(cases: Sequence[Case], is_settled: Callable[[Outcome], bool]) -> Iterator[Outcome]:
    """Yield each case's outcome once it is known.

    A case that `may_stop_early` gets its further trials only if its first has not settled it.
    """
    cores = cpu_count()
    # Every core has a trial already, so neither BLAS nor the package should spread one further.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", LOKY_MAX_CPU_COUNT="1")
    os.environ.update(_same_arithmetic())
    pool = ProcessPoolExecutor(cores, get_context("spawn"), initializer=_hide_warnings)
    with TemporaryDirectory() as folder:
        try:
            unsettled = []
            for outcome in _started(cases, pool, Path(folder)):
                outcome.wait()
                if outcome.crash or outcome.is_complete or is_settled(outcome):
                    yield outcome
                else:
                    outcome.start(pool, outcome.case.trials)
                    unsettled.append(outcome)
            for outcome in unsettled:
                outcome.wait()
                yield outcome
        finally:
            pool.shutdown(cancel_futures=True)


def _same_arithmetic() -> dict[str, str]:
    """Return settings under which all x86 processors with AVX2 round alike.

    A plan can turn on the last digit. A row would then differ between machines by more than a few
    trials can show as its spread.
    """
    found = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    if not {"AVX2", "X86_V3"}.intersection(found):
        return {}
    wider = [name for name in found if name.startswith("AVX512") or name == "X86_V4"]
    return {"OPENBLAS_CORETYPE": "Haswell", "NPY_DISABLE_CPU_FEATURES": " ".join(wider)}


def _hide_warnings() -> None:
    """The cases are troubled on purpose, and the package's warnings would bury the table."""
    logging.disable(logging.WARNING)


def _started(cases: Sequence[Case], pool: ProcessPoolExecutor, folder: Path) -> list[Outcome]:
    """Run the calibrations, and submit each case's first trials."""
    fits = {case.fit.name: case.fit for case in cases if case.fit}
    calibrations = {
        name: pool.submit(save_fit, fit, folder / f"{number}.yaml")
        for number, (name, fit) in enumerate(fits.items())
    }
    started = [Outcome(case) for case in cases]
    # Those without a calibration go first, and keep the cores busy during the last of those.
    for outcome in sorted(started, key=lambda outcome: outcome.case.fit is not None):
        case = outcome.case
        try:
            outcome.fitted = calibrations[case.fit.name].result() if case.fit else None
        except InputError as error:
            outcome.refusal = str(error)
        except Exception as error:  # It fails this case, and the others still count.
            outcome.crash = error
            continue
        outcome.start(pool, 1 if case.may_stop_early else case.trials)
    return started
