"""Gap markers: the values, such as −1 or 2³² − 1, that detectors write in place of a count."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_pmace.model.messages import Message, Setting
from napari_pmace.prepare.log import Log

# As float32, in which 2³² − 1 and 2³² − 2 are both 2³².
_WIDE_MARKERS = (2.0**31, 2.0**32)
_SHORT_MARKERS = (65535.0, 65534.0)
# The highest counts of common bit depths. They mark a gap only in a pixel that never changes.
_GAP_VALUES = (*(2.0**bits - 1 for bits in (12, 14, 16, 20, 24)), 65534.0)
# If more of a frame's pixels than this are negative now and then, they are noise about a subtracted
# dark. Fewer are gap markers.
_NOISY_SHARE = 0.001
_LONE_RATIO = 10  # a true count of 65535 has neighbours within this factor, and a marker has not
_NEAR_SHORT = (2**15, 2**20)  # counts in this range show that the beam itself could reach 65535
# The highest count of 8 bits. At lower counts, equal peaks are chance.
_LEAST_SATURATION = 255
_LEAST_SATURATED_PIXELS = 4  # fewer may share the top count by chance
# A beam with a flat top has many pixels just below its peak, and a clipped one few.
_NEAR_TOP = 0.98


@dataclass(frozen=True, eq=False)
class GapMarkers:
    """The values that mark a gap or a bad pixel in one scan. NaN and infinity always do."""

    gaps: np.ndarray  # (H, W), True where every sampled frame holds a marker
    values: tuple[float, ...] = ()
    floor: float = -np.inf  # this and below are markers
    ceiling: float = np.inf  # this and above are markers
    suspects: tuple[float, ...] = ()  # markers only where they stand alone

    def find(self, frames: np.ndarray) -> np.ndarray | None:
        """Return where float32 frames hold a marker, or None if they plainly hold none."""
        lowest = min((self.ceiling, *self.values, *self.suspects))
        if frames.min() > self.floor and frames.max() < lowest:
            return None
        marked = ~((frames > self.floor) & (frames < self.ceiling))
        for value in self.values:
            marked |= frames == value
        for value in self.suspects:
            found = (frames == value) & ~marked
            for index in np.flatnonzero(found.any(axis=(1, 2))):
                around = ndimage.maximum_filter(np.where(found[index], 0, frames[index]), 3)
                marked[index] |= found[index] & (around < value / _LONE_RATIO)
        return marked

    def erase(self, sample: np.ndarray) -> np.ndarray:
        """Zero the markers of (n, H, W) frames, and return the pixels that mostly hold one."""
        marked = self.find(sample)
        if marked is None:
            return self.gaps.copy()
        sample[marked] = 0
        return self.gaps | (marked.mean(axis=0) > 0.5)


def learn_markers(
    sample: np.ndarray, stored: np.dtype, ceiling: float | None, *, automatic: bool
) -> GapMarkers:
    """Learn from (n, H, W) float32 frames which values are markers in this scan."""
    ceiling = ceiling or np.inf
    nowhere = np.zeros(sample.shape[1:], bool)
    if not automatic:
        return GapMarkers(nowhere, ceiling=ceiling)
    constant = (sample == sample[0]).all(axis=0) if len(sample) > 1 else nowhere
    gaps = constant & (np.isin(sample[0], _GAP_VALUES) | (sample[0] <= -1))
    if stored.kind in "iu":
        ceiling = min(ceiling, float(np.float32(np.iinfo(stored).max)))
    # In a wider type, 65535 is a count like any other if the beam comes near it.
    low, high = _NEAR_SHORT
    near = (sample > low) & (sample < high) & ~np.isin(sample, _SHORT_MARKERS)
    is_bright = np.median(near.sum(axis=(1, 2))) >= 2
    values = _WIDE_MARKERS if is_bright else (*_WIDE_MARKERS, *_SHORT_MARKERS)
    suspects = _SHORT_MARKERS[:1] if is_bright else ()
    # Frames that had a dark subtracted are negative here and there by noise.
    wandering = (sample < 0) & ~gaps
    is_frequent = len(sample) > 1 and np.median(wandering.mean(axis=(1, 2))) > _NOISY_SHARE
    is_noisy = is_frequent or (sample[wandering] != np.rint(sample[wandering])).any()
    return GapMarkers(gaps, values, -np.inf if is_noisy else -1.0, ceiling, suspects)


def warn_of_clipping(sample: np.ndarray, bad: np.ndarray, log: Log) -> None:
    """Warn if the brightest good pixels of (n, H, W) frames pile up at one count."""
    peaks = np.where(bad, 0, sample.max(axis=0))
    top = float(ndimage.grey_opening(peaks, size=2).max())  # of any patch, so of no hot pixel
    at_top = int((peaks == top).sum())
    if (
        top >= _LEAST_SATURATION
        and top.is_integer()
        and at_top >= _LEAST_SATURATED_PIXELS
        and 2 * at_top > (peaks > _NEAR_TOP * top).sum()
    ):
        log.warn(
            Message(
                f"The detector seems saturated: {at_top} pixels stop at exactly {top:.0f} counts. "
                "Set ",
                Setting("saturation"),
                f" to {top:.0f} to mask them.",
                cure={"saturation": top},
            )
        )
