"""Compact groups of positions, each of which adds into a box of its own.

So no thread holds a whole object, and the result does not depend on which thread took which chunk.
"""

import numpy as np

from napari_pmace.parallel.communicator import split_into_regions
from napari_pmace.solvers import images
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.layout import aligned_zeros, padded
from napari_pmace.solvers.operands import Buffers, Reading, Sums
from napari_pmace.solvers.simd import LANES

_CHUNKS_PER_THREAD = 4  # so that a thread held up by the viewer holds up no other
_LEAST_CHUNK = 48  # positions; each chunk costs a box to merge


class Chunks:
    """The chunks' positions and sums. `like` gives the shapes of the probe's sums."""

    def __init__(self, positions_px: np.ndarray, grid: Grid, threads: int, like: Buffers) -> None:
        per_thread = np.clip(len(positions_px) // (threads * _LEAST_CHUNK), 1, _CHUNKS_PER_THREAD)
        count = threads * int(per_thread) if threads > 1 else 1
        self.indices = split_into_regions(positions_px, count)
        self._corners, (rows, columns) = _boxes(self.indices, grid.windows(positions_px)[0], grid)
        self._corrections = aligned_zeros((count, rows, 2, columns))
        self._weights = aligned_zeros((count, rows, columns))
        self.probes = aligned_zeros(
            (count, *(like.spectra if grid.fractional else like.probe).shape)
        )
        self.probe_weights = aligned_zeros((count, *like.probe.shape[1:3], LANES))
        self.readings = np.zeros((len(positions_px), len(Reading)))

    def sums(self, chunk: int) -> Sums:
        """Return what one chunk adds into."""
        top, left = self._corners[chunk].tolist()
        box = self._corrections[chunk], self._weights[chunk], top, left
        return Sums(*box, self.probes[chunk], self.probe_weights[chunk], self.readings)

    def merge(self, first: int, last: int, total: np.ndarray, weights: np.ndarray) -> None:
        """Move the boxes' sums over a band of rows into whole planes."""
        boxes = self._corrections, self._weights, self._corners
        images.merge_chunks(first, last, *boxes, total, weights)

    def clear(self) -> None:
        """Set all sums to zero."""
        for sums in (self._corrections, self._weights, self.probes, self.probe_weights):
            sums.fill(0)


def _boxes(
    chunks: list[np.ndarray], corners: np.ndarray, grid: Grid
) -> tuple[np.ndarray, tuple[int, int]]:
    """Return each chunk's first pixel, and one shape that holds any chunk's windows."""
    (height, width), margin = grid.frame_shape, grid.margin_px
    reach = np.max([np.ptp(corners[chunk], axis=0) for chunk in chunks], axis=0) + 2 * margin
    shape = int(reach[0] + width), (padded(int(reach[1])) + padded(height)) | LANES
    first = np.array([corners[chunk].min(axis=0) - margin for chunk in chunks])
    return np.minimum(first, np.subtract(grid.plane_shape[::2], shape)), shape
