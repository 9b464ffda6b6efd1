"""One step's passes over the frames, batch by batch, and the sums that they gather on the way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_pmace.backends.array.storage import Stored, StoredPool
from napari_pmace.physics.arrays import Array, squared_modulus, to_numpy
from napari_pmace.physics.likelihoods import AmplitudeLikelihood, Likelihood
from napari_pmace.physics.probe import intensity
from napari_pmace.physics.windows import Windows
from napari_pmace.solvers.estimate import Estimate
from napari_pmace.solvers.operators import Batch, ScanOperators
from napari_pmace.solvers.refine.positions import slopes_and_curvatures
from napari_pmace.solvers.refine.probe import improved
from napari_pmace.solvers.stacks import ImageTerm, Stack

if TYPE_CHECKING:
    from napari_pmace.backends.array.backend import ArrayBackend


@dataclass(frozen=True)
class Fitting:
    """How a step fits the frames, and what it refines from their residuals."""

    likelihood: Likelihood = AmplitudeLikelihood()  # noqa: RUF009 (it is frozen)
    probe_step: float = 0.0
    refines_positions: bool = False


@dataclass
class ProbeSums:
    """One thread's (K, H, W) Σ conj(P x) r and (H, W) Σ |P x|²."""

    descent: Array
    weight: Array


class ArrayBatch(Batch):
    """The frames with these (B,) indices, and the model at their positions."""

    def __init__(self, scan: "ArrayOperators", frames: np.ndarray, sums: ProbeSums | None) -> None:
        shifts_px = scan.shifts_px[frames] if scan.backend.grid.fractional else None
        super().__init__(scan.probe, scan.corners[frames], shifts_px)
        self.frames, self._scan, self._probe_sums = frames, scan, sums

    @property
    def rows(self) -> slice:
        """The frames as a slice. Only batches of the whole scan, which are runs, have one."""
        assert self.frames[-1] - self.frames[0] == len(self.frames) - 1
        return slice(int(self.frames[0]), int(self.frames[-1]) + 1)

    def compare(self, counts: Array) -> tuple[Array, Array]:
        """Record how (B, H, W) modelled counts fit, and return both amplitudes."""
        backend, xp = self._scan.backend, self._scan.xp
        good = backend.measurements.good(self.frames)
        measured = backend.measurements.amplitudes(self.frames)
        modelled = xp.sqrt(counts + backend.problem.tiny_count)
        amplitudes = [modelled - measured, measured, modelled]
        flat = (
            xp.reshape(each if good is None else each * good, (len(self.frames), -1))
            for each in amplitudes
        )
        powers = xp.stack([xp.vecdot(each, each) for each in flat], axis=1)
        self._scan.frame_sums[self.frames] = to_numpy(powers)
        return measured, modelled

    def residual(self, waves: Array, *, refining_against: Array | None = None) -> Array:
        fitting = self._scan.fitting
        fields = self.F.forward(waves)
        correction = fitting.likelihood.correction(*self.compare(self.detector.forward(fields)))
        if (good := self._scan.backend.measurements.good(self.frames)) is not None:
            correction = correction * good
        r = self.F.adjoint(self.detector.adjoint(correction, fields))
        if self._probe_sums is not None or fitting.refines_positions:
            mismatch = r
            if refining_against is not None:
                mismatch = waves + r - self.D.forward(self.P.forward(refining_against))
            self._gather(mismatch)
        return r

    def _gather(self, r: Array) -> None:
        scan, xp = self._scan, self._scan.xp
        if self._probe_sums is not None:
            x_j = self.P.forward(scan.object)
            self._probe_sums.descent += self.shift.adjoint(xp.conj(x_j)[:, None, ...] * r)
            self._probe_sums.weight += xp.sum(squared_modulus(x_j), axis=0)
        if scan.fitting.refines_positions:
            height, width = r.shape[-2:]
            surround = Windows(scan.corners[self.frames] - 1, (height + 2, width + 2))
            scan.position_sums[self.frames] = to_numpy(
                slopes_and_curvatures(
                    surround.forward(scan.object), self.D.adjoint(r), self.D.intensity
                )
            )


class ArrayOperators(ScanOperators):
    """A scan at one estimate, on the back end's device.

    Attributes:
        object: The object against which the probe and the positions are refined.
        frame_sums: (J, 3) misfit, measured and modelled counts of each frame.
        position_sums: (J, 4) as `slopes_and_curvatures` returns them.
    """

    def __init__(
        self, backend: "ArrayBackend", at: Estimate, fitting: Fitting, pool: StoredPool
    ) -> None:
        self.backend, self.fitting, self.xp = backend, fitting, backend.library.xp
        self.object, self.probe = backend.on_device(at.object), backend.library.array(at.probe)
        self.corners, self.shifts_px = at.grid.windows(at.positions_px)
        light = intensity(at.probe)
        self.peak_intensity, self.mean_intensity = float(light.max()), float(light.mean())
        self.frame_sums = np.zeros((len(self.corners), 3))
        self.position_sums = np.zeros((len(self.corners), 4))
        self._pool = pool
        self._probe_sums: list[ProbeSums] = []

    def each(self, operator: Callable[[Batch, Array], Array], stack: Stack) -> Stack:
        return Stack({self.store(operator, stack, self._pool.take(self.shape_of(stack))): 1})

    def store(
        self, operator: Callable[[Batch, Array], Array], stack: Stack, into: Stored
    ) -> Stored:
        """Write what `each` would return into given storage, which `stack` may read from."""
        values = self._reader(stack)
        self.for_batches(lambda batch, _: into.write(batch.rows, operator(batch, values(batch))))
        return into

    def sum_windows(
        self,
        operator: Callable[[Batch, Array], tuple[Array, Array]],
        stack: Stack,
        only: np.ndarray | None = None,
    ) -> tuple[Array, Array]:
        xp, values, groups = self.xp, self._reader(stack), range(self.backend.workers.count)
        totals = [xp.zeros_like(self.object) for _ in groups]
        weights = [xp.zeros_like(self.object, dtype=xp.float32) for _ in groups]

        def add(batch: ArrayBatch, group: int) -> None:
            patches, patch_weights = operator(batch, values(batch))
            batch.P.adjoint(patches, into=totals[group])
            batch.P.adjoint(patch_weights, into=weights[group])

        self.for_batches(add, only)
        return self.backend.sum_over_ranks(totals), self.backend.sum_over_ranks(weights)

    def one_at_a_time(self, order: np.ndarray) -> Iterator[Batch]:
        for done, frames in enumerate(order[:, None]):
            self.backend.report(done)
            yield ArrayBatch(self, frames, None)

    def advance(self, x: Array) -> None:
        self.object = x
        if self._probe_sums:
            descent = self.backend.sum_over_ranks([sums.descent for sums in self._probe_sums])
            weight = self.backend.sum_over_ranks([sums.weight for sums in self._probe_sums])
            self.probe = improved(self.probe, self.fitting.probe_step * descent, weight)
            self._probe_sums = []

    def for_batches(
        self, work: Callable[[ArrayBatch, int], object], only: np.ndarray | None = None
    ) -> None:
        """Call work(batch, group) over the frames. A group's batches come one after the other."""
        xp, backend = self.xp, self.backend
        frames = np.arange(len(self.corners)) if only is None else np.flatnonzero(only)
        groups = np.array_split(frames, backend.workers.count)
        if self.fitting.probe_step and not self._probe_sums:
            blank = self.probe[0, ...]
            self._probe_sums = [
                ProbeSums(xp.zeros_like(self.probe), xp.zeros_like(blank, dtype=xp.float32))
                for _ in groups
            ]

        def take(frames: np.ndarray, group: int, _thread: int) -> None:
            sums = self._probe_sums[group] if self._probe_sums else None
            work(ArrayBatch(self, frames, sums), group)

        backend.visit(groups, backend.batch_frames, take)

    def shape_of(self, stack: Stack) -> tuple[int, ...]:
        """Return (J, H, W) for a stack of patches, and (J, K, H, W) for one of waves."""
        term = next(iter(stack.terms))
        if isinstance(term, ImageTerm):
            return len(self.corners), *self.probe.shape[0 if term.lit else 1 :]
        return term.shape

    def _reader(self, stack: Stack) -> Callable[[ArrayBatch], Array]:
        """Return a function that works out a batch of the stack's linear combination."""
        from_images = stack.image_terms
        image, lit = (stack.image, next(iter(from_images)).lit) if from_images else (None, False)

        def values(batch: ArrayBatch) -> Array:
            total = None if image is None else batch.P.forward(image)
            if total is not None and lit:
                total = batch.D.forward(total)
            for term, factor in stack.stored_terms.items():
                part = term.read(batch.rows) if factor == 1 else factor * term.read(batch.rows)
                total = part if total is None else total + part
            assert total is not None
            return total

        return values
