"""The narrow interface between the solvers and the compiled pass: threads, chunks and ranks."""

import time
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from napari_pmace.model.blocks import BLOCK_BYTES, evict, is_on_disk
from napari_pmace.model.progress import Progress, no_progress
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.parallel.threads import Workers
from napari_pmace.solvers import images
from napari_pmace.solvers.chunks import Chunks
from napari_pmace.solvers.fft import plan_axis
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.layout import aligned_empty, aligned_zeros, from_strips, padded, to_strips
from napari_pmace.solvers.operands import Buffers, Estimate, Measured, Reading, Rule, Sums, Task
from napari_pmace.solvers.probe_layout import PackedProbe, unpack_probe
from napari_pmace.solvers.simd import LANES
from napari_pmace.solvers.sweep import sweep

_PIXELS_PER_CALL = 2**23  # between chances to cancel


@dataclass(frozen=True)
class Outcome:
    """What a pass found."""

    readings: np.ndarray  # (J, len(Reading)) of this rank; valid until the next pass
    misfit: float  # these three are sums over the positions visited, on all ranks
    measured: float
    modelled: float
    probe_change: np.ndarray | None = None  # (K, H, W): Σ conj(x) r, or a serial pass's update
    probe_weight: np.ndarray | None = None  # (H, W): Σ |x|²

    @property
    def error(self) -> float:
        """The relative amplitude error of the waves that the pass formed."""
        return float(np.sqrt(self.misfit / self.measured)) if self.measured else 0.0


class Engine:
    """Runs passes over one scan's frames."""

    def __init__(
        self,
        measured: Measured,
        positions_px: np.ndarray,
        grid: Grid,
        modes: int,
        threads: int,
        communicator: Communicator,
    ) -> None:
        self.measured, self.grid, self.communicator = measured, grid, communicator
        self.progress: Progress = no_progress
        self._down, self._across = map(plan_axis, grid.frame_shape)
        self._workers = Workers(min(threads, len(positions_px)))
        self._buffers = [self._new_buffers(modes) for _ in range(self._workers.count)]
        self._chunks = Chunks(positions_px, grid, self._workers.count, self._buffers[0])
        self._total = aligned_empty(grid.plane_shape)
        self._weights = aligned_zeros(grid.plane_shape[::2])
        self._unmerged = False  # whether the boxes hold the last pass's sums
        self._no_state = aligned_zeros(state_shape(1, 1, grid.frame_shape))
        self._packed: PackedProbe | None = None

    def packed(self, probe: np.ndarray) -> PackedProbe:
        """Return (K, H, W) modes as the pass takes them. They must not be changed in place."""
        if self._packed is None or probe is not self._packed.modes:
            self._packed = PackedProbe.of(probe, self.grid.fractional)
        return self._packed

    def sweep(
        self,
        rule: Rule,
        image: np.ndarray,
        probe: np.ndarray,
        positions_px: np.ndarray,
        *,
        lookahead: np.ndarray | None = None,
        state: np.ndarray | None = None,
        only: np.ndarray | None = None,
    ) -> Outcome:
        """Visit all positions, or `only` those of a (J,) mask; for a serial pass it is the order.

        A serial pass changes `lookahead` in place. The others leave their sums for `advance`.
        """
        packed, serial = self.packed(probe), rule.task == Task.SERIAL
        self._merge()  # empties the boxes of an iteration that was abandoned
        lookahead = image if lookahead is None else lookahead
        estimate = Estimate(
            lookahead if serial else image,
            lookahead,
            self._no_state if state is None else state,
            packed.strips.copy() if serial else packed.strips,
            packed.peak,
            self.grid.fractional,
            *self.grid.windows(positions_px),
        )
        if serial:
            assert only is not None
            sums = self._chunks.sums(0)._replace(corrections=lookahead, top=0, left=0)
            jobs = [(only, sums._replace(probe=estimate.probe))]
        else:
            jobs = [
                (part, self._chunks.sums(index))
                for index, part in enumerate(self._parts(rule, only))
            ]
        self._visit(jobs, rule, estimate)
        visited = self._chunks.readings if only is None else self._chunks.readings[only]
        totals = self.communicator.sum(visited[:, : Reading.MODELLED + 1].sum(axis=0))
        if not np.isfinite(totals).all():
            self._clear()
        self._unmerged = rule.task not in (Task.MEASURE, Task.SERIAL)
        outcome = Outcome(self._chunks.readings, *totals)
        if not rule.probe_step:
            return outcome
        change = estimate.probe - packed.strips if serial else self._drain(self._chunks.probes)
        shape = self.grid.frame_shape
        weight = from_strips(self._drain(self._chunks.probe_weights)[None], (shape[1], shape[0]))[
            0
        ].T
        change = unpack_probe(change, shape, self.grid.fractional)
        return replace(outcome, probe_change=change, probe_weight=weight)

    def peak_weight(self) -> float:
        """Return the largest of the last pass's summed weights."""
        self._merge()
        return float(self._weights.max())

    def advance(
        self,
        start: np.ndarray,
        previous: np.ndarray,
        ahead: np.ndarray,
        *,
        step: float = 1.0,
        slope: float = 1.0,
        floor: float = 1e-30,
        lead: float = 0.0,
    ) -> np.ndarray:
        """Return start + step · Σ corrections / (slope · Σ weights + floor) as a new plane.

        `ahead`, which may be `start`, becomes that plus `lead` times its change from `previous`.
        """
        scalars = float(step), float(slope), float(floor), float(lead)
        if self.communicator.size > 1:
            self._merge()
        unmerged = self._take_unmerged()

        # Both in one call where possible, because waking the threads takes as long as either.
        def band(first: int, last: int) -> None:
            if unmerged:
                self._chunks.merge(first, last, self._total, self._weights)
            sums = self._total, self._weights
            # The sums become the new object, which saves a plane.
            images.advance(first, last, sums, scalars, start, previous, self._total, ahead)

        self._workers.in_bands(band, *self._weights.shape)
        return self._total

    def close(self) -> None:
        """End the threads."""
        self._workers.close()

    def _parts(self, rule: Rule, only: np.ndarray | None) -> list[np.ndarray]:
        if only is None:
            return self._chunks.indices
        if rule.task == Task.MEASURE:  # it adds into no box, so the threads can share evenly
            return np.array_split(np.flatnonzero(only), self._workers.count)
        return [chunk[only[chunk]] for chunk in self._chunks.indices]

    def _visit(self, jobs: list[tuple[np.ndarray, Sums]], rule: Rule, estimate: Estimate) -> None:
        # Other types of number would each be compiled for.
        rule = Rule._make(type(plain)(value) for plain, value in zip(Rule(), rule, strict=True))
        frames, stacks = self.measured.frames, (self.measured.frames, estimate.state)
        at_once = _PIXELS_PER_CALL // (frames[0].size * len(estimate.probe))
        if any(map(is_on_disk, stacks)):
            at_once = min(at_once, BLOCK_BYTES // (estimate.state[0].nbytes * self._workers.count))
        at_once, done, cancelled = max(at_once, 1), [0] * self._workers.count, Event()
        started = time.monotonic()

        def work(job: tuple[np.ndarray, Sums], thread: int) -> None:
            for start in range(0, len(job[0]), at_once):
                if cancelled.is_set():
                    return
                indices, buffers = job[0][start : start + at_once], self._buffers[thread]
                sweep(
                    indices,
                    rule,
                    self.measured,
                    estimate,
                    job[1],
                    buffers,
                    self._down,
                    self._across,
                )
                done[thread] += len(indices)
                for stack in stacks:
                    evict(stack)
                if thread == 0 and time.monotonic() - started > 0.1:
                    try:
                        self.progress("Passing over the frames", sum(done), len(frames))
                    except BaseException:
                        cancelled.set()
                        raise

        try:
            self._workers.share(jobs, work)
        except BaseException:
            self._clear()
            raise

    def _merge(self) -> None:
        if self._take_unmerged():
            self._workers.in_bands(
                self._chunks.merge, *self._weights.shape, self._total, self._weights
            )
            self._total, self._weights = (
                self.communicator.sum(self._total),
                self.communicator.sum(self._weights),
            )

    def _take_unmerged(self) -> bool:
        unmerged, self._unmerged = self._unmerged, False
        if unmerged:
            self._total = aligned_empty(self.grid.plane_shape)
        return unmerged

    def _drain(self, by_chunk: np.ndarray) -> np.ndarray:
        total = aligned_empty(by_chunk.shape[1:])
        parts = by_chunk.reshape(len(by_chunk), -1, LANES)
        self._workers.in_bands(
            images.drain, parts.shape[1], len(parts) * LANES // 4, parts, total.reshape(-1, LANES)
        )
        return self.communicator.sum(total)

    def _clear(self) -> None:
        """Wipe what an abandoned or overflowed pass left behind, also in the buffers' padding."""
        self._chunks.clear()
        for buffers in self._buffers:
            for array in buffers:
                array.fill(0)

    def _new_buffers(self, modes: int) -> Buffers:
        height, width = self.grid.frame_shape
        wave_strip = (self._across.strip_length, 2, LANES)
        return Buffers(
            waves=aligned_zeros((modes, *wave_strip)),
            patch=aligned_zeros(wave_strip),
            pull=aligned_zeros(wave_strip),
            light=aligned_zeros((max(height, width), LANES)),
            spectra=aligned_zeros(
                (modes, padded(width) // LANES, self._down.strip_length, 2, LANES)
            ),
            probe=aligned_zeros((modes, padded(height) // LANES, *wave_strip)),
            lane_ramp=aligned_zeros((padded(width) // LANES, 2, LANES)),
            row_ramp=np.zeros(height, np.complex64),
        )


def state_shape(count: int, waves: int, frame_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the strips that hold `waves` patches for each of `count` frames."""
    return count, waves, padded(frame_shape[0]) // LANES, frame_shape[1], 2, LANES


def as_measured(frames: np.ndarray, good: np.ndarray, mean_counts: float) -> Measured:
    """Pair (J, H, W) frames with (M, H, W) masks that are True where a pixel is fitted."""
    height = frames.shape[1]
    frames = frames.view()
    frames.flags.writeable = False  # one compiled version, whatever the caller's array allows
    usable = to_strips(good[:, plan_axis(height).frequency_at])
    inside = to_strips(np.ones((1, 1, height)))[0, :, 0].copy()
    return Measured(frames, usable, inside, max(1e-24 * mean_counts, 1e-36))
