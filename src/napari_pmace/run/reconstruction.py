"""The one loop: it iterates, keeps the history, backs off from divergence, and stops."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_pmace.io.result_file import Result
from napari_pmace.model.algorithms import Algorithm
from napari_pmace.model.errors import InputError
from napari_pmace.model.options import RunOptions
from napari_pmace.model.probe import Probe
from napari_pmace.model.progress import Progress, no_progress
from napari_pmace.model.result import WARM_UP, ResultData, StopReason
from napari_pmace.model.scan import ScanData
from napari_pmace.model.settings import Settings
from napari_pmace.parallel.communicator import SERIAL, Communicator
from napari_pmace.parallel.threads import usable_cores
from napari_pmace.run import memory, state
from napari_pmace.run.guard import MOST_BACK_OFFS, Guard, has_converged
from napari_pmace.run.history import Journal
from napari_pmace.run.start import Start, first_snapshot, given_start, grid_for
from napari_pmace.run.update import Update
from napari_pmace.solvers.base import Solver
from napari_pmace.solvers.families import solver_for
from napari_pmace.solvers.operands import Rule
from napari_pmace.solvers.priors import Prior
from napari_pmace.solvers.problem import Problem
from napari_pmace.solvers.warm_up import MOST_PASSES, WarmUp

# A change to any of these needs a new solver.
_STRUCTURAL = ("refine_probe", "probe_modes", "refine_positions", "threads")


class Reconstruction:
    """A run that can be continued, retuned and saved. Use it from one thread at a time.

    `start_from` gives an earlier result's probe and, for the same scan, its object and positions.
    Frame j leaves the pixels of (M, H, W) `held_out[j % M]` out of the fit. `progress` is called
    during set-up and within long iterations; raising from it abandons only that iteration.
    """

    def __init__(
        self,
        scan: ScanData,
        algorithm: Algorithm,
        options: RunOptions,
        *,
        probe: Probe | ArrayLike | None = None,
        initial_object: ArrayLike | None = None,
        start_from: ResultData | None = None,
        prior: Prior | None = None,
        held_out: np.ndarray | None = None,
        communicator: Communicator = SERIAL,
        progress: Progress = no_progress,
    ) -> None:
        self._problem = Problem.of(scan, communicator, held_out)
        self._prior, self._held_out, self._progress = prior, held_out, progress
        self._journal = Journal(self._problem)
        self._ended: StopReason | None = None
        self._planned = options.iterations
        if prior is not None:
            self.notes.append(f"The prior was the function {getattr(prior, '__name__', 'given')}.")
        start = given_start(self._problem, probe, initial_object, start_from)
        self._began_fitted = start.fitted
        self._begin(start, algorithm, options)

    @classmethod
    def resume(
        cls,
        scan: ScanData,
        result: ResultData,
        *,
        options: RunOptions | None = None,
        communicator: Communicator = SERIAL,
        progress: Progress = no_progress,
    ) -> Self:
        """Go on from a result of this scan: exactly if it holds the solver's state."""
        record, earlier = result.record, result.record.settings.run
        options = options or earlier
        same = options._replace(**{name: getattr(earlier, name) for name in _STRUCTURAL[:-1]})
        run = cls(
            scan,
            record.settings.algorithm,
            same,
            start_from=result,
            communicator=communicator,
            progress=progress,
        )
        if not run._began_fitted:
            run.close()
            raise InputError(
                f"{scan.info.path or 'The scan'}: its positions or pixels are not those of the "
                "result. Resume with the scan and the settings that made it."
            )
        run._journal.continue_from(record)
        if record.state is None:
            run._solver.iteration = result.iterations
            run.notes.append(
                f"Resumed at iteration {result.iterations} from the images alone, since the "
                "solver's state was not saved."
            )
        else:
            run._guard = state.restore(record.state, run._solver, run._problem.indices)
        run.retune(record.settings.algorithm, options)
        return run

    @property
    def iteration(self) -> int:
        """How many iterations are done."""
        return len(self._journal.errors)

    @property
    def stop_reason(self) -> StopReason:
        """Why the run would be said to have ended, were it to end now."""
        return self._ended or ("finished" if self.iteration >= self._planned else "stopped")

    @property
    def notes(self) -> list[str]:
        """Every guess and decision so far."""
        return self._journal.notes

    @property
    def warnings(self) -> list[str]:
        """What went wrong so far."""
        return self._journal.warnings

    @property
    def chosen(self) -> dict[str, float]:
        """The values that were chosen from the data."""
        return self._solver.chosen

    def run(self, iterations: int) -> Iterator[Update]:
        """Make up to this many more iterations, and yield after each."""
        self._planned, self._ended = max(self._planned, self.iteration + iterations), None
        for _ in range(iterations):
            self._iterate()
            yield self.latest
            if self._ended:
                return

    def retune(self, algorithm: Algorithm, options: RunOptions) -> None:
        """Change the algorithm or the options between iterations."""
        solver = self._solver
        self._planned = options.iterations
        if type(algorithm) is type(solver.algorithm) and not _differ(
            options, solver.options, _STRUCTURAL
        ):
            rule = ("prior", "prior_strength", "min_amplitude", "max_amplitude", "phase_only")
            changed = algorithm != solver.algorithm or _differ(options, solver.options, rule)
            solver.algorithm, solver.options = algorithm, options
            if changed:  # the best error so far may now be out of reach
                self._guard = Guard(solver.snapshot(), solver.error)
            self.latest = self._update()
        else:
            now = self.latest
            start = Start(now.probe, now.object, solver.grid.origin_px, solver.positions_px, True)
            self._begin(start, algorithm, options)
            solver.engine.close()

    def result(self, *, with_state: bool = False) -> Result:
        """Return the result so far. Under MPI every rank must ask, and the state is left out."""
        result = self.latest.result()
        kept = with_state and self._problem.communicator.size == 1
        saved = state.capture(self._solver, self._guard) if kept else None
        return replace(
            result, record=replace(result.record, stop_reason=self.stop_reason, state=saved)
        )

    def held_out_error(self) -> float:
        """Return the data error on the pixels that were left out of the fit."""
        assert self._held_out is not None
        unseen = replace(self._problem, good=self._held_out & ~self._problem.scan.mask)
        return unseen.measure(self._solver.snapshot(), self._threads).error

    def close(self) -> None:
        """Free the threads and the solver's state. `latest` and `result()` stay valid."""
        self._solver.engine.close()
        self._solver.stack = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, start: Start, algorithm: Algorithm, options: RunOptions) -> None:
        problem, family = self._problem, solver_for(algorithm)
        if family.serial and problem.communicator.size > 1:
            raise InputError(
                f"{algorithm.label} takes one position at a time, so it cannot be shared among "
                "ranks. Run it without MPI, or choose another algorithm."
            )
        self._threads = options.threads or problem.communicator.threads(usable_cores())
        modes = options.probe_modes or (1 if start.probe is None else len(start.probe))
        rows, columns = grid_for(problem, options, start.positions_px).shape
        need = memory.needs(problem.scan, algorithm, options, modes, rows * columns)
        on_disk = memory.state_goes_to_disk(need, options)
        first = first_snapshot(problem, start, options, self._threads, self._progress)
        solver: Solver[Any] = family(problem, first, algorithm, options, self._threads, on_disk)
        solver.prior, solver.engine.progress = self._prior, self._progress
        self.notes.extend(start.notes)
        if on_disk:
            self.notes.append(
                f"The solver's {need.state / 1e9:.2f} GB of state are in a scratch file, to keep "
                "within the memory budget."
            )
        if solver.raster and not start.fitted:
            self.notes.append(
                "The positions form a regular raster, so the frames cannot tell whether a pattern "
                "with its period belongs to the object or to the probe. Distrust any such grid."
            )
        # New modes, or a probe set free, gain from a warm-up as a new run does.
        settled = start.fitted and start.probe is not None and modes == len(start.probe)
        passes = MOST_PASSES if options.refine_probe else 0
        passes = passes if options.warm_up is None else options.warm_up
        solver.warm_up = WarmUp(0 if settled or family.serial else passes)
        self._solver = solver
        solver.error = self._sample_error()
        self._guard = Guard(first, solver.error)
        self.latest = self._update()

    def _iterate(self) -> None:
        solver, guard, started = self._solver, self._guard, time.perf_counter()
        warming_up = solver.warm_up.passes_left > 0
        with np.errstate(all="ignore"):
            try:
                solver.iterate()
                error = self._sample_error()
            except BaseException:
                solver.restart(self.latest._snapshot)
                raise
        # With a known probe the paper's iteration is left alone, unless it blows up.
        if guard.accepts(solver.snapshot(), error, strict=solver.options.refine_probe):
            solver.error = error
        elif warming_up:  # the algorithm itself has not been tried yet
            solver.restart(guard.best)
            solver.error, solver.warm_up = guard.best_error, WarmUp(0)
        else:
            self._back_off()
        self._journal.add(
            solver, time.perf_counter() - started, WARM_UP if warming_up else solver.algorithm.key
        )
        tolerance = solver.options.tolerance
        if tolerance and not self._ended and not warming_up:
            self._ended = "converged" if has_converged(self._journal.errors, tolerance) else None
        self.latest = self._update()

    def _back_off(self) -> None:
        solver, guard, at = self._solver, self._guard, self.iteration + 1
        solver.restart(guard.best)
        solver.error, solver.damping = guard.best_error, solver.damping / 2
        guard.back_offs += 1
        if guard.back_offs <= MOST_BACK_OFFS:
            self.notes.append(
                f"Iteration {at} was diverging: went back to the best state, with shorter steps."
            )
            return
        self._ended = "diverged"
        self.warnings.append(
            f"The run diverged at iteration {at} and shorter steps did not help, so it stopped at "
            "the last good state. Check the probe, the positions and any prior, or try PMACE with "
            "a larger alpha."
        )

    def _sample_error(self) -> float:
        solver = self._solver
        if not solver.is_finite or not np.isfinite(solver.engine.packed(solver.probe).peak):
            return np.inf
        estimate = solver.plane, solver.probe, solver.positions_px
        return solver.engine.sweep(Rule(), *estimate, only=self._problem.sample).error

    def _update(self) -> Update:
        solver, options = self._solver, self._solver.options
        if self._planned != options.iterations:
            options = options._replace(iterations=self._planned)
        settings = Settings(self._problem.scan.info.setup, solver.algorithm, options)
        return self._journal.update(solver, settings, self.stop_reason, self._threads)


def _differ(first: RunOptions, second: RunOptions, names: tuple[str, ...]) -> bool:
    return any(getattr(first, name) != getattr(second, name) for name in names)
