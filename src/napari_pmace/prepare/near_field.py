"""Signs that a scan was taken in the near field, which no file format records."""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from napari_pmace.model.geometry import Geometry
from napari_pmace.parallel.communicator import Communicator
from napari_pmace.prepare.cleaning import CleanFrames

FAR_FIELD_ONLY = "Only far-field scans can be reconstructed: the image would be wrong."
_PAIRS = 16
_MAX_SIDE = 128
_LIT_SHARE = 0.02
_LEAST_CORRELATION = 0.3


def fresnel_number(geometry: Geometry) -> float | None:
    """Return a² / (λ z) for the radius a of the widest beam that the detector can sample."""
    if not (geometry.wavelength_m and geometry.distance_m and geometry.detector_pixel_m):
        return None
    spread_m2 = geometry.wavelength_m * geometry.distance_m
    return (spread_m2 / max(geometry.detector_pixel_m) / 2) ** 2 / spread_m2


def beam_width_px(
    cleaned: CleanFrames, positions_px: np.ndarray, background: float, communicator: Communicator
) -> float | None:
    """Estimate the beam's width on the sample, in object pixels, from the sample's shadow.

    Away from a focus the bright disc is a picture of the lit area, and a step of the scan moves
    that picture by the step's share of the beam. None if the frames show no such movement.
    """
    mean = np.where(cleaned.mask, 0, cleaned.total) / len(positions_px)
    beam = np.maximum(mean - background, 0)
    lit = beam > _LIT_SHARE * np.percentile(beam, 99.9)
    if len(positions_px) < _PAIRS or lit.sum() < 200:
        return None
    first = np.linspace(0, len(positions_px) - 1, _PAIRS).astype(int)
    second = KDTree(positions_px).query(positions_px[first], 2)[1][:, 1]
    stride = -(-max(mean.shape) // _MAX_SIDE)
    shadows = np.zeros((2 * _PAIRS, *mean[::stride, ::stride].shape), np.float32)
    for slot, index in enumerate([*first, *second]):
        for local in np.flatnonzero(cleaned.local_indices == index):
            shadows[slot] = _shadow(cleaned.frames[local], mean, lit, stride)
    shadows = communicator.sum(shadows)
    steps = positions_px[second] - positions_px[first]
    shifts, strengths = zip(*map(_shift, shadows[:_PAIRS], shadows[_PAIRS:]), strict=True)
    moves, lengths = stride * np.linalg.norm(shifts, axis=1), np.linalg.norm(steps, axis=1)
    usable = (np.array(strengths) > _LEAST_CORRELATION) & (moves >= 2 * stride) & (lengths > 0)
    if usable.sum() < _PAIRS // 2:
        return None
    rates = moves[usable] / lengths[usable]
    rate = np.median(rates)
    if (np.abs(rates / rate - 1) < 0.2).sum() < _PAIRS // 2:
        return None
    bright_area = beam.sum() ** 2 / (beam**2).sum()  # scattered light hardly adds to it
    return float(2 * np.sqrt(bright_area / np.pi) / rate)


def _shadow(frame: np.ndarray, mean: np.ndarray, lit: np.ndarray, stride: int) -> np.ndarray:
    """Return the fine detail in which a frame differs from the mean."""
    contrast = np.divide(frame - mean, mean, out=np.zeros(mean.shape), where=lit)
    contrast = ndimage.gaussian_filter(contrast, 0.7 * stride)[::stride, ::stride]
    return (contrast - ndimage.gaussian_filter(contrast, 4)) * lit[::stride, ::stride]


def _shift(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the shift at which two images agree best, and their correlation there."""
    shape = np.multiply(one.shape, 2)
    spectra = fft.rfft2(np.stack([one, other]), tuple(shape))
    correlation = fft.irfft2(spectra[0] * spectra[1].conj(), tuple(shape))
    peak = np.unravel_index(correlation.argmax(), correlation.shape)
    scale = float(np.linalg.norm(one) * np.linalg.norm(other)) or 1.0
    return (peak + shape // 2) % shape - shape // 2, float(correlation[peak]) / scale
