"""The object's pixel grid, and where each window lies on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_pmace.model.forward import nearest_pixel
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.solvers.layout import padded, to_plane
from napari_pmace.solvers.simd import LANES

# Positions that were whole pixels come back from a file in metres with rounding errors.
_WHOLE_PIXEL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Grid:
    """The box around all windows, with a margin in which positions may move."""

    origin_px: tuple[int, int]
    shape: tuple[int, int]
    frame_shape: tuple[int, int]
    margin_px: int
    fractional: bool  # whether any window needs its probe shifted

    @classmethod
    def around(
        cls,
        positions_px: np.ndarray,
        frame_shape: tuple[int, int],
        margin_px: int,
        communicator: Communicator,
    ) -> Self:
        """Return the grid for all ranks' (J, 2) positions."""
        whole = nearest_pixel(positions_px)
        off_grid = np.abs(positions_px - whole).max() > _WHOLE_PIXEL_TOLERANCE
        lows, highs, off = zip(
            *communicator.allgather((whole.min(0), whole.max(0), off_grid)), strict=True
        )
        low, high = np.min(lows, axis=0) - margin_px, np.max(highs, axis=0) + margin_px
        top, left = (low - np.floor_divide(frame_shape, 2)).tolist()
        rows, columns = (high - low + frame_shape).tolist()
        return cls((top, left), (rows, columns), frame_shape, margin_px, margin_px > 0 or any(off))

    @property
    def plane_shape(self) -> tuple[int, int, int]:
        """The shape of an object plane. A window's last vector may overhang the object."""
        # An odd number of vectors to a row spreads a column over the cache's sets.
        return self.shape[1], 2, (padded(self.shape[0]) + LANES) | LANES

    def plane(self, image: np.ndarray) -> np.ndarray:
        """Convert a complex image of this grid's shape."""
        return to_plane(image, self.plane_shape[2])

    def windows(self, positions_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's (J, 2) first pixel and sub-pixel remainder, in a plane's axes."""
        whole = nearest_pixel(positions_px)
        corners = whole - np.floor_divide(self.frame_shape, 2) - self.origin_px
        return corners[:, ::-1].copy(), (positions_px - whole)[:, ::-1].copy()

    def paste(self, image: np.ndarray, origin_px: tuple[int, int], fill: complex) -> np.ndarray:
        """Return what lies on this grid of an image whose first pixel is at `origin_px`."""
        canvas = np.full(self.shape, fill, np.complex64)
        offset = np.subtract(origin_px, self.origin_px)
        start = np.clip(offset, 0, self.shape)
        stop = np.clip(offset + image.shape, start, self.shape)
        source = image[*map(slice, start - offset, stop - offset)]
        if np.all(stop > start):
            canvas[*map(slice, start, stop)] = source
        return canvas
