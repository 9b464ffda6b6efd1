"""What all solvers share. A family supplies `step()`, and names any state of its own."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from napari_pmace.model.algorithms import Algorithm
from napari_pmace.model.blocks import blocks
from napari_pmace.model.options import RunOptions
from napari_pmace.parallel.budget import Budget
from napari_pmace.solvers import positions
from napari_pmace.solvers.engine import Outcome, state_shape
from napari_pmace.solvers.layout import aligned_zeros, from_plane
from napari_pmace.solvers.operands import Rule, Task
from napari_pmace.solvers.priors import (
    Prior,
    amplitude_limits,
    apply_prior,
    limit_amplitude,
    photon_counts,
    smoothed,
)
from napari_pmace.solvers.probe_modes import centring_shift_px
from napari_pmace.solvers.problem import Problem, Snapshot
from napari_pmace.solvers.raster import raster_of, without_grid
from napari_pmace.solvers.warm_up import ILLUMINATION_FLOOR, WarmUp

A = TypeVar("A", bound=Algorithm)

_PROBE_FLOOR = 1e-3  # of the largest Σ|x|², where the object hides part of the probe
_GRID_EVERY = 4  # warm-up passes


class Solver(ABC, Generic[A]):
    """Improves an object, and if asked the probe and the positions, one pass at a time.

    Stored waves and patches are deviations from the object. So they stay valid when the probe
    changes, and setting them to zero restarts cleanly from any snapshot.
    """

    serial: ClassVar[bool] = False
    extra_planes: ClassVar[tuple[str, ...]] = ()  # further state, each an object plane or None
    plane: np.ndarray  # the object
    lookahead: np.ndarray  # what the next pass cuts its patches from

    def __init__(
        self,
        problem: Problem,
        start: Snapshot,
        algorithm: A,
        options: RunOptions,
        threads: int,
        state_on_disk: bool = False,
    ) -> None:
        self.problem, self.algorithm, self.options = problem, algorithm, options
        self.grid, self.engine = start.grid, problem.engine(start, threads)
        self.prior: Prior | None = None
        self.warm_up = WarmUp(passes_left=0)
        self.raster = raster_of(problem) if options.refine_probe else None
        self.iteration = 0
        self.damping = 1.0  # shortens every step; halved each time that the run backs off
        self.error = 0.0  # the working error so far, which tells the noise level
        self.is_finite = True  # whether the last pass met only finite numbers
        self.stack: np.ndarray | None = None
        if waves := self.stored_waves(algorithm, len(start.probe)):
            shape = state_shape(len(start.positions_px), waves, problem.frame_shape)
            self.stack = (
                Budget.of(options).scratch(shape) if state_on_disk else aligned_zeros(shape)
            )
        self._adopt(start)

    @abstractmethod
    def step(self) -> Outcome:
        """Make one pass, and set `plane` and `lookahead` from it."""

    @staticmethod
    def stored_waves(algorithm: Any, modes: int) -> int:
        """Return how many frame-sized arrays this family stores for each position."""
        return 0

    @property
    def chosen(self) -> dict[str, float]:
        """The values that were chosen from the data."""
        return {}

    @property
    def has_prior(self) -> bool:
        """Whether a denoiser takes part."""
        return self.prior is not None or self.options.prior == "tv"

    def iterate(self) -> None:
        """Advance the object, the probe and the positions by one iteration."""
        if self.warm_up.passes_left:
            self._warm_up_pass()
        else:
            outcome = self.step()
            self._refine_probe(outcome)
            self._refine_positions(outcome.readings)
        self.iteration += 1
        self._centre_probe()

    def snapshot(self) -> Snapshot:
        """Return the present estimate."""
        return Snapshot(self.grid, self.plane, self.probe, self.positions_px)

    def restart(self, start: Snapshot) -> None:
        """Go on from a snapshot, with no momentum."""
        self._adopt(start)
        self.is_finite = True
        self.warm_up.forget_velocity()
        if self.stack is not None:
            for block in blocks(self.stack):
                self.stack[block] = 0

    def sweep(self, rule: Rule, only: np.ndarray | None = None) -> Outcome:
        """Make a pass by this rule, which also gathers what the refinements need."""
        # A flat object says nothing of the probe or of the positions.
        informed = self.iteration > 0
        rule = rule._replace(
            probe_step=self.damping * rule.probe_step
            if informed and self.options.refine_probe
            else 0,
            photon=photon_counts(self.problem, self.error) if self.has_prior else 0,
            refine_positions=informed and self.options.refine_positions,
        )
        estimate = self.plane, self.probe, self.positions_px
        outcome = self.engine.sweep(
            rule, *estimate, lookahead=self.lookahead, state=self.stack, only=only
        )
        self.is_finite = bool(np.isfinite(outcome.misfit))
        return outcome

    def settle(self, plane: np.ndarray, lead: float) -> None:
        """Take a new object, after the prior and the limits have had their say."""
        limits = amplitude_limits(self.options)
        if self.has_prior:
            plane = self.with_prior(plane)
        if limits:
            limit_amplitude(plane, limits)
        if self.has_prior or limits:
            self.lookahead = plane + np.float32(lead) * (plane - self.plane)
        self.plane = plane

    def with_prior(self, plane: np.ndarray) -> np.ndarray:
        """Apply the prior as a proximal step after the data's step."""
        return self.denoised(plane, 1.0)

    def denoised(self, plane: np.ndarray, strength: float) -> np.ndarray:
        """Return what the prior makes of a plane."""
        image = from_plane(plane, self.grid.shape[0])
        if self.prior:
            return self.grid.plane(apply_prior(self.prior, image))
        strength *= self.options.prior_strength
        return self.grid.plane(smoothed(image, strength, self.error, self.snapshot(), self.problem))

    def _adopt(self, start: Snapshot) -> None:
        self.plane, self.probe, self.positions_px = start.plane, start.probe, start.positions_px
        self.lookahead = aligned_zeros(start.plane.shape)
        self.lookahead[...] = start.plane
        for name in self.extra_planes:
            setattr(self, name, None)

    def _warm_up_pass(self) -> None:
        subsets, before = self.warm_up.subset_count(self.problem.count), self.snapshot()
        subset_of = self.problem.shuffled(self.options.seed, self.iteration) % subsets
        misfit = measured = 0.0
        for subset in range(subsets):
            outcome = self.sweep(Rule(Task.GRADIENT, probe_step=1), only=subset_of == subset)
            floor = ILLUMINATION_FLOOR * self.engine.peak_weight()
            self.plane = self.engine.advance(
                self.plane,
                self.plane,
                self.lookahead,
                step=self.warm_up.object_step,
                slope=1 - ILLUMINATION_FLOOR,
                floor=floor,
            )
            self._refine_probe(outcome)
            misfit, measured = misfit + outcome.misfit, measured + outcome.measured
        gaining = self.warm_up.review(
            (misfit / measured) ** 0.5, self.problem.noise_error, len(self.probe)
        )
        # The first two passes are mostly the leap from the start, which is not to be repeated.
        if gaining and self.iteration > 1:
            pushes = self.warm_up.push(self.plane - before.plane, self.probe - before.probe)
            self.plane, self.probe = self.plane + pushes[0], self.probe + pushes[1]
        if self.raster and (
            self.iteration % _GRID_EVERY == _GRID_EVERY - 1 or not self.warm_up.passes_left
        ):
            cleaned = without_grid(self.snapshot(), self.raster, self.problem)
            self.plane, self.probe = cleaned.plane, cleaned.probe
        if self.has_prior:
            self.plane = self.denoised(self.plane, 1.0)
        if limits := amplitude_limits(self.options):
            limit_amplitude(self.plane, limits)
        self.lookahead[...] = self.plane
        self._refine_positions(outcome.readings)

    def _refine_probe(self, outcome: Outcome) -> None:
        change, weight = outcome.probe_change, outcome.probe_weight
        if change is not None and weight is not None:
            self.probe = self.probe + (
                change if self.serial else change / (weight + _PROBE_FLOOR * weight.max())
            )

    def _refine_positions(self, readings: np.ndarray) -> None:
        if not self.options.refine_positions or self.iteration == 0:
            return
        before = self.grid.windows(self.positions_px)[0]
        nominal, reach = self.problem.scan.positions_px, self.grid.margin_px - 2
        self.positions_px = positions.moved(
            self.positions_px, nominal, readings, self.damping, reach, self.problem.communicator
        )
        if positions.search_is_due(self.iteration):
            self.positions_px = positions.searched(
                self.engine, self.snapshot(), nominal, reach, self.iteration
            )
        if self.stack is not None:
            # What was stored for a window that has moved on a pixel no longer lines up.
            jumped = (self.grid.windows(self.positions_px)[0] != before).any(axis=1)
            for block in blocks(self.stack):
                self.stack[block][jumped[block]] = 0

    def _centre_probe(self) -> None:
        """Move probe and object together, which changes no frame, if the probe has wandered."""
        if not self.options.refine_probe or not np.isfinite(self.probe).all():
            return
        shift = centring_shift_px(self.probe)
        if any(shift):
            plane = self.grid.plane(np.roll(self.snapshot().image(), shift, (0, 1)))
            self.restart(
                Snapshot(self.grid, plane, np.roll(self.probe, shift, (1, 2)), self.positions_px)
            )
