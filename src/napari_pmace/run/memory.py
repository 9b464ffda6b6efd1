"""What a run will hold, worked out before anything is allocated."""

import math
from dataclasses import dataclass

import numpy as np

from napari_pmace.model.algorithms import Algorithm
from napari_pmace.model.blocks import BLOCK_BYTES, is_on_disk
from napari_pmace.model.errors import InputError
from napari_pmace.model.options import RunOptions
from napari_pmace.model.scan import ScanData
from napari_pmace.parallel.budget import Budget
from napari_pmace.parallel.threads import usable_cores
from napari_pmace.solvers.engine import state_shape
from napari_pmace.solvers.families import solver_for

_BYTES_PER_OBJECT_PIXEL = 72  # the object, its copies and sums, and the result made from them
_BYTES_PER_PROBE_PIXEL = 64  # for each thread and mode


@dataclass(frozen=True)
class Needs:
    """Bytes that a run needs on this rank."""

    frames: int  # nothing if they are in a scratch file
    state: int
    images: int  # these must be in memory


def needs(
    scan: ScanData, algorithm: Algorithm, options: RunOptions, modes: int, object_pixels: int
) -> Needs:
    """Return the needs of a run with this many modes and object pixels."""
    waves = solver_for(algorithm).stored_waves(algorithm, modes)
    buffers = (
        _BYTES_PER_PROBE_PIXEL * scan.frames[0].size * modes * (options.threads or usable_cores())
    )
    return Needs(
        frames=0 if is_on_disk(scan.frames) else scan.frames.nbytes,
        state=4 * math.prod(state_shape(len(scan.frames), waves, scan.frames.shape[1:])),
        images=_BYTES_PER_OBJECT_PIXEL * object_pixels + buffers,
    )


def estimate_bytes(scan: ScanData, algorithm: Algorithm, options: RunOptions) -> int:
    """Estimate the frames, state and images of a run, wherever they will be kept."""
    modes = options.probe_modes or (1 if scan.probe is None else len(scan.probe))
    pixels = int(np.prod(np.ptp(scan.positions_px, axis=0) + scan.frames.shape[1:]))
    need = needs(scan, algorithm, options, modes, pixels)
    return scan.frames.nbytes + need.state + need.images


def state_goes_to_disk(need: Needs, options: RunOptions) -> bool:
    """Tell whether the state exceeds the budget. Refuse a run whose images exceed the machine."""
    free = Budget().spare_bytes()
    if need.images > max(free, Budget.of(options).spare_bytes(need.frames)):
        raise InputError(
            f"The object needs {need.images / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB can "
            "be spared. Check the positions' unit, choose a sub-region, or crop the frames."
        )
    spare = Budget.of(options).spare_bytes(need.frames) - need.images - 2 * BLOCK_BYTES
    return need.state > 0 and need.state > spare
