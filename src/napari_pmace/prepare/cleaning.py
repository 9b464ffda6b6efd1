"""Dropping bad frames and masking bad pixels, judged over the whole scan."""

from dataclasses import dataclass

import numpy as np

from napari_pmace.model.blocks import blocks
from napari_pmace.model.errors import InputError
from napari_pmace.model.messages import Message, Setting
from napari_pmace.model.setup import Setup
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.prepare.bad_frames import empty_frames, lacks_beam, wild_frames
from napari_pmace.prepare.log import Log, counted, listed
from napari_pmace.prepare.masks import filled_from_nearest
from napari_pmace.prepare.pixel_defects import PixelStatistics, dead_pixels, hot_pixels

_NOTABLE_DROP_SHARE = 0.05  # a few dropped frames are routine; more suggest a fault, and warn
# A share of the beam. Module gaps hide less, and should not raise a warning.
_NOTABLE_HIDDEN_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class CleanFrames:
    """One MPI rank's frames after cleaning, with the mask and the sum that all ranks share."""

    frames: np.ndarray  # (this rank's count, H, W)
    local_indices: np.ndarray  # their indices among all kept frames
    kept: np.ndarray  # for each frame that has a position, whether it was kept
    mask: np.ndarray  # (H, W)
    total: np.ndarray  # (H, W), the sum of all kept frames


def clean(
    frames: np.ndarray,
    local_indices: np.ndarray,
    broken: np.ndarray,
    mask: np.ndarray,
    numbers: np.ndarray,
    positions_px: np.ndarray,
    setup: Setup,
    communicator: Communicator,
    log: Log,
) -> CleanFrames:
    """Drop the bad frames of one MPI rank's share in place, and mask hot and dead pixels.

    Args:
        local_indices: The indices of these frames among all J.
        broken: Which of these frames are mostly NaN or gap markers.
        numbers: (J,) each frame's index in the file, by which messages name it.
    """

    def of_all_ranks(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(numbers))
        spread[local_indices] = values
        return communicator.sum(spread)

    if mask.all():
        raise InputError("Every detector pixel is masked. In a mask, non-zero means bad.")
    statistics = PixelStatistics.of(frames, communicator)
    hot = hot_pixels(statistics, mask) if setup.auto_mask else np.zeros_like(mask)
    totals, is_broken = of_all_ranks(_totals(frames, mask | hot)), of_all_ranks(broken) > 0
    if not totals.any():
        raise InputError("Every frame is empty, or holds only NaN or gap markers.")
    good = ~(mask | hot)
    beam = good & (statistics.total > statistics.total[good].mean())
    dark = lacks_beam(totals, of_all_ranks(_totals(frames, ~beam)), beam.sum() / good.sum())
    faults = {
        "unreadable": is_broken,
        "empty": empty_frames(dark, totals, positions_px) & ~is_broken,
        "wild": wild_frames(totals, positions_px),
    }
    kept = _choose_frames(faults, numbers, setup, log)
    if not kept.all():
        frames = _compact(frames, kept[local_indices])
        local_indices = (np.cumsum(kept) - 1)[local_indices[kept[local_indices]]]
        if not min(communicator.allgather(len(local_indices))):
            raise InputError("One rank's frames were all dropped. Use fewer ranks.")
        statistics = PixelStatistics.of(frames, communicator)
        hot = hot_pixels(statistics, mask) if setup.auto_mask else hot
    if setup.auto_mask:
        dead = dead_pixels(statistics, mask | hot)
        for kind, found in (("hot pixel", hot), ("dead or gap pixel", dead)):
            if found.any():
                log.note(f"Masked {counted(int(found.sum()), kind)}.")
        mask = mask | hot | dead
    _warn_of_hidden_beam(statistics.total, mask, log)
    return CleanFrames(frames, local_indices, kept, mask, statistics.total)


def _totals(frames: np.ndarray, mask: np.ndarray) -> np.ndarray:
    good = (~mask).astype(np.float32)
    return np.concatenate([np.einsum("jhw,hw->j", frames[block], good) for block in blocks(frames)])


def _choose_frames(
    faults: dict[str, np.ndarray], numbers: np.ndarray, setup: Setup, log: Log
) -> np.ndarray:
    if faults["unreadable"].any() and not setup.drop_bad_frames:
        raise InputError(
            Message(
                f"Frame {numbers[faults['unreadable']][0]} is mostly NaN or gap markers. Turn ",
                Setting("drop_bad_frames"),
                " on.",
                cure={"drop_bad_frames": True},
            )
        )
    dropped = np.zeros(len(numbers), bool)
    for kind, found in faults.items():
        if not found.any():
            continue
        which = f"{counted(int(found.sum()), f'{kind} frame')} ({listed(numbers[found])})"
        if not setup.drop_bad_frames:
            log.warn(
                Message(
                    f"Kept {which}, since ",
                    Setting("drop_bad_frames"),
                    " is off.",
                    cure={"drop_bad_frames": True},
                )
            )
            continue
        (log.warn if found.mean() > _NOTABLE_DROP_SHARE else log.note)(f"Dropped {which}.")
        dropped |= found
    return ~dropped


def _compact(frames: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Move the kept frames to the front, without a second stack."""
    sources = np.flatnonzero(keep)
    kept = frames[: len(sources)]
    for block in blocks(kept):
        if sources[block.stop - 1] != block.stop - 1:
            kept[block] = frames[sources[block]]
    return kept


def _warn_of_hidden_beam(total: np.ndarray, mask: np.ndarray, log: Log) -> None:
    if not mask.any():
        return
    whole = filled_from_nearest(total, mask)
    share = whole[mask].sum() / (whole.sum() or 1.0)
    if share > _NOTABLE_HIDDEN_SHARE:
        log.warn(
            f"Masked pixels hide about {share:.0%} of the beam or more, so coarse features will be "
            "uncertain. If the detector saturated, expose for less."
        )
