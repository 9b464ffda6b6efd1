"""The whole-object steps between passes, each over a band of rows so that threads share them."""

import numpy as np

from napari_pmace.backends.fused.kernels.layout import Plane, Strips
from napari_pmace.backends.fused.kernels.simd import LANES, spread
from napari_pmace.backends.fused.kernels.vector_memory import get, load, put, store
from napari_pmace.parallel.compiling import kernel

_TILE = 16  # rows that are transposed together, so that each cache line is fetched once


@kernel
def merge_chunks(
    first: int,
    last: int,
    parts: Plane,
    part_weights: Plane,
    corners: np.ndarray,
    total: Plane,
    weights: Plane,
) -> None:
    """Add up the chunks' boxes in a fixed order, and clear them for the next pass."""
    for row in range(first, last):
        for column in range(0, total.shape[2], LANES):
            store(total, row, column, spread(0j))
            store(weights, row, column, spread(0))
        for chunk in range(len(parts)):
            part, part_weight, line = parts[chunk], part_weights[chunk], row - corners[chunk, 0]
            for at in range(0, part.shape[2] if 0 <= line < len(part) else 0, LANES):
                column = corners[chunk, 1] + at
                store(total, row, column, load(total, row, column) + load(part, line, at))
                store(
                    weights, row, column, load(weights, row, column) + load(part_weight, line, at)
                )
                store(part, line, at, spread(0j))
                store(part_weight, line, at, spread(0))


@kernel
def advance(
    first: int,
    last: int,
    sums: tuple[Plane, Plane],
    scalars: tuple[float, float, float, float],
    start: Plane,
    previous: Plane,
    new: Plane,
    ahead: Plane,
) -> None:
    """Do the arithmetic of `FusedBackend.advance`."""
    (total, weights), (step, slope, floor, lead) = sums, scalars
    for row in range(first, last):
        for column in range(0, total.shape[2], LANES):
            change = load(total, row, column) / (load(weights, row, column) * slope + floor) * step
            before = load(start, row, column)
            stride = before - load(previous, row, column) + change
            store(new, row, column, before + change)
            store(ahead, row, column, before + change + stride * lead)


@kernel
def drain(first: int, last: int, parts: Strips, total: Strips) -> None:
    """Add up (C, rows, LANES) parts in a fixed order, and clear them."""
    for row in range(first, last):
        summed = spread(0)
        for chunk in range(len(parts)):
            summed += get(parts, (chunk, row))
            put(parts, (chunk, row), spread(0))
        put(total, row, summed)


@kernel
def fill_plane(first: int, last: int, image: np.ndarray, plane: Plane) -> None:
    """Transpose these columns of a complex image into a plane, and clear their padding."""
    for tile in range(first, last, _TILE):
        for row in range(len(image)):
            for column in range(tile, min(tile + _TILE, last)):
                value = image[row, column]
                plane[column, 0, row], plane[column, 1, row] = value.real, value.imag
    for column in range(first, last):
        for row in range(len(image), plane.shape[2]):
            plane[column, 0, row] = plane[column, 1, row] = 0


@kernel
def fill_image(first: int, last: int, plane: Plane, image: np.ndarray) -> None:
    """Transpose a plane into these rows of a complex image."""
    for tile in range(first, last, _TILE):
        for column in range(len(plane)):
            for row in range(tile, min(tile + _TILE, last)):
                image[row, column] = complex(plane[column, 0, row], plane[column, 1, row])
