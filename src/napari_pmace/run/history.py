"""The history, notes and warnings of a run, and the updates made from them."""

from functools import cached_property
from typing import Any

import numpy as np

from napari_pmace.analysis.nrmse import nrmse
from napari_pmace.model.result import History, RunRecord, StopReason
from napari_pmace.model.settings import Settings
from napari_pmace.run.start import clear_counts
from napari_pmace.run.update import Update
from napari_pmace.solvers.base import Solver
from napari_pmace.solvers.priors import amplitude_limits
from napari_pmace.solvers.problem import Problem, gather


class Journal:
    """Only ever appended to, so that an old update can still describe its own moment."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.errors: list[float] = []
        self.stages: list[str] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._seconds: list[float] = []
        self._nrmse: list[float] = []

    def continue_from(self, record: RunRecord) -> None:
        """Take over an earlier run's history."""
        history = record.history
        self.errors, self._seconds = history.working_error.tolist(), history.seconds.tolist()
        self._nrmse = (
            [np.nan] * len(self.errors) if history.nrmse is None else history.nrmse.tolist()
        )
        self.stages = list(history.stages)
        self.notes[:0] = record.notes

    def add(self, solver: Solver[Any], seconds: float, stage: str) -> None:
        """Record an iteration that took this long."""
        truth, score = self._problem.scan.info.truth, np.nan
        if truth is not None:
            blind = solver.options.refine_probe or solver.options.refine_positions
            score = nrmse(solver.snapshot().image(), solver.grid.origin_px, truth, blind=blind)
        self._seconds.append(seconds + (self._seconds[-1] if self._seconds else 0.0))
        self._nrmse.append(score)
        self.stages.append(stage)
        self.errors.append(solver.error)

    def update(
        self, solver: Solver[Any], settings: Settings, reason: StopReason, threads: int
    ) -> Update:
        """Return the update for the present moment."""
        problem, done, chosen = self._problem, len(self.errors), solver.chosen
        notes, warnings = tuple(self.notes), tuple(self.warnings)
        has_truth = problem.scan.info.truth is not None

        def describe() -> RunRecord:
            errors, seconds, scores = (
                np.array(each[:done]) for each in (self.errors, self._seconds, self._nrmse)
            )
            return RunRecord(
                settings=settings,
                scan=problem.scan.info,
                history=History(
                    errors, seconds, tuple(self.stages[:done]), scores if has_truth else None
                ),
                nominal_positions_px=gather(
                    problem.communicator, problem.indices, problem.scan.positions_px
                ),
                position_errors=np.empty(0),
                stop_reason=reason,
                chosen=chosen,
                noise_error=problem.noise_error,
                notes=notes,
                warnings=warnings,
            )

        refined = settings.run.refine_probe
        # Amplitude limits settle the scale themselves.
        power = self._clear_counts if refined and not amplitude_limits(settings.run) else None
        return Update(
            done,
            solver.error,
            self._nrmse[-1] if done and has_truth else None,
            self._seconds[-1] if done else 0.0,
            self.stages[-1] if done else "",
            solver.snapshot(),
            problem,
            threads,
            power,
            refined,
            describe,
        )

    @cached_property
    def _clear_counts(self) -> float:
        return clear_counts(self._problem)
