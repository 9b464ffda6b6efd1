"""A scan as the solvers see it, and one moment of its solution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from napari_pmace.model.blocks import blocks
from napari_pmace.model.errors import InputError
from napari_pmace.model.scan import ScanData
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.solvers import images
from napari_pmace.solvers.engine import Engine, Outcome, as_measured
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.layout import aligned_zeros, from_plane, padded
from napari_pmace.solvers.operands import Measured, Rule
from napari_pmace.solvers.probe_layout import intensity

_NOISE_SAMPLE_FRAMES = 32
_SAMPLE_SHARE, _LEAST_SAMPLE = 1 / 24, 4


@dataclass(frozen=True, eq=False)
class Snapshot:
    """An object, probe and positions that belong together. None of them is changed in place."""

    grid: Grid
    plane: np.ndarray
    probe: np.ndarray  # (K, H, W)
    positions_px: np.ndarray  # (J, 2), of this rank

    def image(self) -> np.ndarray:
        """Return the complex (rows, columns) object."""
        return from_plane(self.plane, self.grid.shape[0])

    def coverage(self) -> np.ndarray:
        """Return the (rows, columns) probe intensity that this rank puts on each pixel."""
        height, width = self.grid.frame_shape
        window, canvas = (
            aligned_zeros((width, padded(height))),
            aligned_zeros(self.plane.shape[::2]),
        )
        window[:, :height] = intensity(self.probe).T
        images.add_windows(canvas, window, self.grid.windows(self.positions_px)[0])
        return np.ascontiguousarray(canvas[:, : self.grid.shape[0]].T)


@dataclass(frozen=True, eq=False)
class Problem:
    """This rank's share of a scan, with what is known of the whole."""

    scan: ScanData
    communicator: Communicator
    good: np.ndarray  # (M, H, W): frame j is fitted where good[j % M]
    indices: np.ndarray  # (J,) places in the whole scan
    totals: np.ndarray  # counts in the fitted pixels of every frame of the whole scan

    @classmethod
    def of(
        cls, scan: ScanData, communicator: Communicator, held_out: np.ndarray | None = None
    ) -> Self:
        """Set up the problem. Pixels of (M, H, W) `held_out` are left out of the fit."""
        good = ~scan.mask[None] if held_out is None else ~scan.mask & ~held_out
        own = np.concatenate(
            [
                np.sum(np.fmax(scan.frames[block], 0), (1, 2), np.float64, where=~scan.mask)
                for block in blocks(scan.frames)
            ]
        )
        indices = scan.info.frame_indices
        indices = np.arange(len(own)) if indices is None else indices
        totals = gather(communicator, indices, own)
        if not 0 < totals.sum() < np.inf:
            raise InputError(
                f"{scan.info.path or 'frames'}: the unmasked pixels hold no counts. "
                "Check the mask, the dark and the crop."
            )
        return cls(scan, communicator, good, indices, totals)

    @property
    def count(self) -> int:
        """The number of frames in the whole scan."""
        return len(self.totals)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """(H, W)."""
        return self.scan.frames.shape[1], self.scan.frames.shape[2]

    @cached_property
    def measured(self) -> Measured:
        """The frames as the pass takes them."""
        return as_measured(self.scan.frames, self.good, self.totals.mean() / self.good[0].size)

    @cached_property
    def noise_error(self) -> float | None:
        """The data error that Poisson noise alone leaves, or None if these are not counts."""
        mask, sums = self.scan.mask, np.zeros(3)
        for index in np.flatnonzero(self.shuffled(0) < _NOISE_SAMPLE_FRAMES):
            counts = np.where(mask, 0, np.fmax(self.scan.frames[index], 0))
            # √n varies by 1/4 where there is light, and by the mean count where there is little.
            variance = np.minimum(ndimage.uniform_filter(counts, 3)[~mask], 0.25)
            sums += variance.sum(), counts.sum(), np.count_nonzero(counts % 1)
        variance, total, fractional = self.communicator.sum(sums)
        return None if fractional or not total else float(np.sqrt(max(variance, 0) / total))

    @cached_property
    def sample(self) -> np.ndarray:
        """(J,) True at the frames on which the working error is measured."""
        return self.shuffled(0) < max(_LEAST_SAMPLE, _SAMPLE_SHARE * self.count)

    def shuffled(self, *seed: int) -> np.ndarray:
        """Return this rank's frames' places in a seeded shuffle of the whole scan."""
        return np.random.default_rng(seed).permutation(self.count)[self.indices]

    def engine(self, at: Snapshot, threads: int) -> Engine:
        """Start an engine for snapshots like this one."""
        return Engine(
            self.measured,
            self.scan.positions_px,
            at.grid,
            len(at.probe),
            threads,
            self.communicator,
        )

    def measure(self, at: Snapshot, threads: int) -> Outcome:
        """Compare a snapshot with all frames, without disturbing any run."""
        engine = self.engine(at, threads)
        try:
            return engine.sweep(Rule(), at.plane, at.probe, at.positions_px)
        finally:
            engine.close()


def gather(communicator: Communicator, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return one row of `values` for each frame of the whole scan, from every rank's own."""
    all_indices, all_values = map(
        np.concatenate, zip(*communicator.allgather((indices, values)), strict=True)
    )
    return all_values[np.argsort(all_indices)]
