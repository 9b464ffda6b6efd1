"""What a run shows after each iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_pmace.io.result_file import Result
from napari_pmace.model.result import RunRecord
from napari_pmace.run.health import result_warnings
from napari_pmace.solvers.engine import Outcome
from napari_pmace.solvers.operands import Reading
from napari_pmace.solvers.probe_layout import intensity
from napari_pmace.solvers.probe_modes import orthogonal
from napari_pmace.solvers.problem import Problem, Snapshot, gather


@dataclass(frozen=True, eq=False, repr=False)
class Update:
    """A run after one of its iterations. It stays valid, and makes its arrays on demand.

    Attributes:
        iteration: How many iterations are done.
        working_error: The data error on a fixed sample of the frames.
        nrmse: The error against the truth of a simulated scan, else None.
        seconds: Computing time so far.
        stage: What made this iteration: "warm-up", or an algorithm's name.

    `object`, `probe`, `positions_px`, `origin_px`, `coverage` and `data_error` are as in `Result`.
    """

    iteration: int
    working_error: float
    nrmse: float | None
    seconds: float
    stage: str
    _snapshot: Snapshot
    _problem: Problem
    _threads: int
    _probe_power: float | None  # to which a refined probe is held; None leaves the scale alone
    _refined: bool
    _describe: Callable[[], RunRecord]

    @cached_property
    def object(self) -> np.ndarray:
        image = self._snapshot.image()
        image /= self._scale
        return image

    @cached_property
    def probe(self) -> np.ndarray:
        modes = self._snapshot.probe
        return orthogonal(modes) * self._scale if self._refined else modes.copy()

    @cached_property
    def positions_px(self) -> np.ndarray:
        return gather(
            self._problem.communicator, self._problem.indices, self._snapshot.positions_px
        )

    @property
    def origin_px(self) -> np.ndarray:
        return np.array(self._snapshot.grid.origin_px)

    @cached_property
    def coverage(self) -> np.ndarray:
        coverage = self._problem.communicator.sum(self._snapshot.coverage())
        coverage *= self._scale**2
        return coverage

    @property
    def data_error(self) -> float:
        return self._fit.error

    def result(self) -> Result:
        """Return the result of stopping here. It costs about half an iteration."""
        problem = self._problem
        misfit, measured = self._fit.readings[:, [Reading.MISFIT, Reading.MEASURED]].T
        errors = np.sqrt(misfit / np.where(measured > 0, measured, problem.totals.mean()))
        record = replace(
            self._describe(), position_errors=gather(problem.communicator, problem.indices, errors)
        )
        result = Result(
            self.object,
            self.probe,
            self.positions_px,
            self.origin_px,
            self.data_error,
            self.coverage,
            problem.scan.pixel_size_m,
            record,
        )
        warnings = (*record.warnings, *result_warnings(result, problem.scan.mask))
        return replace(result, record=replace(record, warnings=warnings))

    def __repr__(self) -> str:
        return f"<Update at iteration {self.iteration}, working error {self.working_error:.4g}>"

    @cached_property
    def _fit(self) -> Outcome:
        return self._problem.measure(self._snapshot, self._threads)

    @cached_property
    def _scale(self) -> np.float32:
        if self._probe_power is None:
            return np.float32(1)
        return np.float32(np.sqrt(self._probe_power / intensity(self._snapshot.probe).sum()))
