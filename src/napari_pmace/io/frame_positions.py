"""Which frame goes with which position, and where that is in object pixels."""

from dataclasses import dataclass

import numpy as np

from napari_pmace.io.formats.base import Positions
from napari_pmace.io.raw_stack import Stack
from napari_pmace.io.scan_files import ScanFiles
from napari_pmace.model.errors import InputError
from napari_pmace.model.geometry import PixelSize
from napari_pmace.model.messages import Message, Setting
from napari_pmace.model.scan import check_object_size
from napari_pmace.prepare.log import counted, listed
from napari_pmace.prepare.position_units import to_pixels, why_implausible
from napari_pmace.prepare.positions import inside, isolated_positions, orient, rotated

_LARGEST_POSITION = 1e30  # beyond any real one in any unit, and its square is still finite


@dataclass(frozen=True, eq=False)
class Placement:
    """Which of the stored frames are to be read, and where the probe was for each."""

    indices: np.ndarray  # (J,) in the stored stack
    positions_px: np.ndarray  # (J, 2)


def place_frames(
    inputs: ScanFiles, stack: Stack, frame_shape: tuple[int, int], pixel_size_m: PixelSize | None
) -> Placement:
    """Pair frames with positions; scale, turn, choose and orient those; check that they can be."""
    setup, log = inputs.setup, inputs.log
    positions = inputs.positions(stack)
    if positions is None:
        held = "one image" if len(stack) == 1 else f"{len(stack)} frames"
        raise InputError(
            Message(
                f"holds {held} but no scan positions. Give a positions file (",
                Setting("positions"),
                "), or a raster (",
                Setting("raster"),
                " and ",
                Setting("raster_step"),
                ").",
                " If each frame has its own file, open the folder." * (len(stack) == 1),
            )
        )
    indices, values = _pair(inputs, stack, positions)
    known = np.isfinite(values).all(axis=1)
    if not known.all():
        if not setup.drop_bad_frames or not known.any():
            raise InputError(f"The position of frame {indices[~known][0]} is not a number.")
        log.warn(f"Dropped {counted(int((~known).sum()), 'frame')} whose position is not a number.")
        indices, values = indices[known], values[known]
    if np.abs(values).max() * setup.position_scale > _LARGEST_POSITION:
        raise InputError(
            f"A position of {np.abs(values).max():.3g} is no place. Check the columns."
        )
    values = rotated(values * setup.position_scale, setup.rotation_deg)
    chosen = np.ones(len(values), bool) if setup.region is None else inside(values, setup.region)
    if not chosen.all():
        log.note(f"Kept the {chosen.sum()} of {len(chosen)} frames that lie in the sub-region.")
    values = orient(values, setup.swap_axes, setup.flip_rows, setup.flip_columns)
    zoom = np.divide(stack.shape[1:], np.multiply(frame_shape, setup.binning))
    positions_px = to_pixels(values, positions.unit, pixel_size_m, zoom, frame_shape, log)
    stray = isolated_positions(positions_px, frame_shape) & chosen
    if stray.any():
        verb = "Dropped" if setup.drop_bad_frames else "Kept"
        log.warn(
            f"{verb} {counted(int(stray.sum()), 'frame')} whose position is far from all others "
            f"({listed(indices[stray])}). Check the positions there."
        )
        chosen &= ~(stray & setup.drop_bad_frames)
    check_object_size(positions_px[chosen], frame_shape)
    if fault := why_implausible(positions_px, frame_shape):
        if not positions.is_standard:
            raise InputError(fault)
        log.warn(fault)
    return Placement(indices[chosen], positions_px[chosen])


def _pair(inputs: ScanFiles, stack: Stack, positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the frames that have a position, and those positions."""
    values, frames = positions.values, len(stack)
    labels = inputs.file_format.frame_labels()
    if labels is not None and positions.labels is not None and len(labels) == frames:
        _, indices, rows = np.intersect1d(labels, positions.labels, return_indices=True)
        if not len(indices):
            raise InputError(
                "No frame has the index of any position. Check that they belong together."
            )
        if len(indices) < max(frames, len(values)):
            inputs.log.warn(
                f"Only {len(indices)} of {frames} frames and {len(values)} positions pair up by "
                "their indexes; the others were left out."
            )
        return np.sort(indices), values[rows[np.argsort(indices)]]
    if stack.grid is not None and len(values) == stack.grid[0]:
        raise InputError(
            Message(
                f"has {stack.grid[1]} images for each of its {len(values)} positions. If those are "
                "threshold channels, choose one with ",
                Setting("channel"),
                f" (0 to {stack.grid[1] - 1}).",
            )
        )
    count = min(frames, len(values))
    if frames != len(values):
        counts = f"{counted(frames, 'frame')} but {counted(len(values), 'position')}"
        if len(values) == stack.shape[2] != stack.shape[1] == frames:
            raise InputError(
                f"has {counts}. It seems to be stored as (H, W, N); save it as (N, H, W)."
            )
        if count > 1 and frames % len(values) == 0 and not inputs.setup.trim:
            each = frames // len(values)
            raise InputError(
                Message(
                    f"has {counts}. If it has {each} exposures at each, list each position {each} "
                    "times; if the extras are the last frames, ",
                    Setting("trim"),
                    " drops them.",
                )
            )
        if not inputs.setup.trim or not count:
            raise InputError(
                Message(
                    f"has {counts}. Check that they belong together; if the extras are the last "
                    "ones, ",
                    Setting("trim"),
                    " drops them.",
                    cure={"trim": True} if count else None,
                )
            )
        inputs.log.note(f"There are {counts}: kept the first {count}.")
    elif stack.grid is not None:
        inputs.log.note(f"Read the frames as a raster of {stack.grid[0]} × {stack.grid[1]}.")
    return np.arange(count), values[:count]
