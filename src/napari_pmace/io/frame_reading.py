"""Reading raw frames into one prepared float32 stack."""

import math
from dataclasses import dataclass

import numpy as np

from napari_pmace.io.frame_positions import Placement
from napari_pmace.io.raw_stack import Stack
from napari_pmace.io.scan_files import ScanFiles
from napari_pmace.io.size_limits import MAX_STACK_BYTES, check_bytes
from napari_pmace.model.blocks import blocks
from napari_pmace.model.detector_crop import DetectorCrop
from napari_pmace.model.errors import InputError
from napari_pmace.model.geometry import StatedGeometry
from napari_pmace.model.progress import Progress
from napari_pmace.parallel.budget import Budget
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.prepare.centring import choose_crop, prepared_shape
from napari_pmace.prepare.cleaning import CleanFrames, clean
from napari_pmace.prepare.corrections import FrameCorrector, as_float32, relative_response
from napari_pmace.prepare.gap_markers import learn_markers, warn_of_clipping
from napari_pmace.prepare.log import counted
from napari_pmace.prepare.masks import bad_pixels, note_mask
from napari_pmace.prepare.pixel_defects import stuck_or_dead_pixels

# Frames from which the beam and the gap markers are found. More are read twice, and fewer let one
# bad frame decide.
_SAMPLE_FRAMES = 24
_SAMPLE_PIXELS = 2**23  # fewer frames of a large detector, to bound the time and the memory
# Pixels corrected at a time. More needs memory, and less makes many small reads.
_CHUNK_PIXELS = 2**21
_LEAST_SAMPLE_FRAMES = 3  # so that good frames can outvote a bad one


@dataclass(frozen=True)
class ReadContext:
    """The memory budget, MPI communicator and progress callback with which frames are read."""

    budget: Budget
    communicator: Communicator
    progress: Progress


def read_frames(
    inputs: ScanFiles,
    stack: Stack,
    placement: Placement,
    stated: StatedGeometry,
    context: ReadContext,
) -> tuple[CleanFrames, DetectorCrop]:
    """Read, correct and clean this MPI rank's frames; without MPI, all of them.

    A sample of frames decides the gap markers, the beam centre and the crop. The stack is then
    read once, and bad frames and pixels are judged from all of it. Every rank decides alike.
    """
    setup, log, detector = inputs.setup, inputs.log, stack.shape[1:]
    if len(placement.indices) < context.communicator.size:
        raise InputError(
            f"has too few frames for {context.communicator.size} ranks. Use fewer ranks."
        )
    local_indices = context.communicator.own_frames(placement.positions_px)
    shape = prepared_shape(detector, setup)
    frames = _allocate((len(local_indices), *shape), context.budget)
    own_mask, given_mask = inputs.own_mask(detector), inputs.given_mask(detector)
    dark, flat = inputs.correction("dark", detector), inputs.correction("flat", detector)
    if dark is not None:
        log.note("Subtracted the dark.")
    response = None if flat is None else relative_response(flat, log)

    sample = _sample(stack, placement.indices, local_indices, context)
    ceiling = setup.saturation or (inputs.file_format.saturation() if setup.auto_mask else None)
    markers = learn_markers(sample, stack.dtype, ceiling, automatic=setup.auto_mask)
    unusable = markers.erase(sample)
    bad = bad_pixels(own_mask, given_mask, sample, setup, log)
    for image in (dark, response):
        if image is not None:
            bad |= ~np.isfinite(image)
    unusable |= bad
    warn_of_clipping(sample, unusable, log)
    if setup.auto_mask:
        unusable |= stuck_or_dead_pixels(sample, unusable)
    pattern = _typical_frame(sample, unusable, dark)
    del sample
    crop = choose_crop(pattern, unusable, setup, stated, log)
    painted = inputs.prepared_mask(crop)

    corrector = FrameCorrector(crop, markers, bad, dark, response)
    broken = _fill(
        frames, stack, placement.indices[local_indices], crop, corrector, context.progress
    )
    given = crop.bin(corrector.given)
    if painted is not None:
        note_mask("painted mask", painted, log)
        given = given | painted
    marked = context.communicator.sum(corrector.marked.astype(np.float32)) > 0
    if newly := int((marked & ~corrector.given).sum()):
        log.note(f"Masked {counted(newly, 'pixel')} for a gap marker, a saturated count or NaN.")
    cleaned = clean(
        frames,
        local_indices,
        broken,
        given | crop.bin(marked),
        placement.indices,
        placement.positions_px,
        setup,
        context.communicator,
        log,
    )
    return cleaned, crop


def _allocate(shape: tuple[int, ...], budget: Budget) -> np.ndarray:
    size = 4 * math.prod(shape)
    check_bytes(size, MAX_STACK_BYTES, "The stack of frames", "Crop it, or choose a sub-region.")
    # The solver's state is twice the frames. Under a third of the budget, all of it fits.
    return budget.scratch(shape) if 3 * size > budget.spare_bytes() else np.zeros(shape, np.float32)


def _sample(
    stack: Stack, indices: np.ndarray, local_indices: np.ndarray, context: ReadContext
) -> np.ndarray:
    """Return a few whole frames from all over the scan, the same on every rank."""
    wanted = np.clip(
        _SAMPLE_PIXELS // math.prod(stack.shape[1:]), _LEAST_SAMPLE_FRAMES, _SAMPLE_FRAMES
    )
    picks = np.unique(((np.arange(wanted) + 0.5) / wanted * len(indices)).astype(int))
    sample = np.zeros((len(picks), *stack.shape[1:]), np.float32)
    for slot in np.flatnonzero(np.isin(picks, local_indices)):
        context.progress("Finding the beam", int(slot), len(picks))
        sample[slot] = as_float32(stack.read(indices[picks[slot : slot + 1]]))[0]
    return context.communicator.sum(sample)


def _typical_frame(sample: np.ndarray, unusable: np.ndarray, dark: np.ndarray | None) -> np.ndarray:
    """Return the sum of the frames, each scaled to one count, so that none dominates."""
    pattern = np.zeros(sample.shape[1:], np.float32)
    for frame in sample:
        counts = np.where(unusable, 0, np.maximum(frame if dark is None else frame - dark, 0))
        pattern += counts / (counts.sum(dtype=float) or 1.0)
    return pattern


def _fill(
    frames: np.ndarray,
    stack: Stack,
    indices: np.ndarray,
    crop: DetectorCrop,
    corrector: FrameCorrector,
    progress: Progress,
) -> np.ndarray:
    """Read and correct frames into `frames`; return which are mostly NaN or gap markers."""
    read_shape = crop.detector_shape if crop.is_corner_order else crop.unbinned_shape
    step = max(1, _CHUNK_PIXELS // math.prod(read_shape))
    broken = np.zeros(len(frames), bool)
    for block in blocks(frames):
        for start in range(block.start, block.stop, step):
            progress("Reading frames", start, len(frames))
            chunk = slice(start, min(start + step, block.stop))
            frames[chunk], broken[chunk] = corrector.correct(stack.read(indices[chunk], crop.area))
    progress("Reading frames", len(frames), len(frames))
    return broken
