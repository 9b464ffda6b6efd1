"""Starting probes to try when none is given, each with the scan's mean frame as its far field."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_pmace.model.scan import ScanData
from napari_pmace.prepare.masks import filled_from_nearest
from napari_pmace.prepare.positions import typical_step
from napari_pmace.prepare.summary import probe_diameter_px

# Radii of the defocused beams, as shares of the window. Each costs two trial runs, and a trial
# converges only from near the true size.
_RADII = (0.05, 0.1, 0.15, 0.2, 0.26, 0.33, 0.41, 0.5)
# Likewise, but fewer, as pinholes are the rarer optics.
_PINHOLE_RADII = (0.12, 0.17, 0.24, 0.33, 0.44)
_PINHOLE_ITERATIONS = 20  # a rough phase will do, since the trial run refines it
# About 30% overlap. More would rule out the true probe of a sparse scan.
_LEAST_WIDTH_IN_STEPS = 1.4
# A share of the mean frame's peak. Less would count scattered light as part of the pupil.
_PUPIL_SHARE = 0.05


class Candidate(NamedTuple):
    """A (1, H, W) probe, and what to call it."""

    name: str
    probe: np.ndarray


def candidate_probes(scan: ScanData) -> list[Candidate]:
    """Return the mean frame's focus at several defocuses to either side, and pinholes."""
    mean = _mean_frame(scan)
    shape, side = mean.shape, min(mean.shape)
    rows, columns = np.ix_(*(fft.fftshift(fft.fftfreq(size)) for size in shape))
    core = np.where(mean > _PUPIL_SHARE * ndimage.uniform_filter(mean, 3).max(), mean, 0)
    rows, columns = (axis - np.sum(axis * core) / core.sum() for axis in (rows, columns))
    squared = rows**2 + columns**2
    edge = max(np.sqrt(2 * np.sum(squared * core) / core.sum()), 1 / side)
    candidates = []
    for radius in (0, *(sign * share * side for share in _RADII for sign in (1, -1))):
        pupil = np.sqrt(mean) * np.exp(-1j * np.pi * radius / edge * squared)
        probe = fft.fftshift(fft.ifft2(fft.ifftshift(pupil)))[None].astype(np.complex64)
        where = "past" if radius > 0 else "short of"
        name = (
            f"a beam {where} its focus, {abs(radius):.0f} px in radius"
            if radius
            else "a beam in focus"
        )
        candidates.append(Candidate(name, probe))
    candidates += [_pinhole(mean, share * side) for share in _PINHOLE_RADII]
    # Nobody scans without overlap, but a probe that gives none fits any frames.
    least_px = _LEAST_WIDTH_IN_STEPS * typical_step(scan.positions_px)
    return [each for each in candidates if probe_diameter_px(each.probe) > least_px] or candidates


def _pinhole(mean: np.ndarray, radius_px: float) -> Candidate:
    """Find a phase across an even disc that scatters much like the mean frame."""
    rows, columns = np.ix_(*(np.arange(size) - size // 2 for size in mean.shape))
    disc = ndimage.gaussian_filter(np.clip(radius_px + 0.5 - np.hypot(rows, columns), 0, 1), 1)
    modulus, probe = fft.ifftshift(np.sqrt(mean)), disc
    for _ in range(_PINHOLE_ITERATIONS):
        spectrum = fft.fft2(disc * np.exp(1j * np.angle(probe)))
        probe = fft.ifft2(modulus * np.exp(1j * np.angle(spectrum)))
    return Candidate(f"a pinhole {radius_px:.0f} px in radius", probe[None].astype(np.complex64))


def _mean_frame(scan: ScanData) -> np.ndarray:
    """Return the (H, W) mean counts, with masked pixels filled from the nearest good ones."""
    mean = np.where(scan.mask, 0, np.fmax(scan.frames, 0)).mean(axis=0, dtype=np.float64)
    return filled_from_nearest(mean, scan.mask)
