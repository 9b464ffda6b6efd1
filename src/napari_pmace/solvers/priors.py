"""What is known of the object before any frame is seen."""

from collections.abc import Callable

import numpy as np

from napari_pmace.model.errors import InputError
from napari_pmace.model.options import RunOptions
from napari_pmace.solvers.probe_layout import intensity
from napari_pmace.solvers.problem import Problem, Snapshot
from napari_pmace.solvers.total_variation import total_variation

_TV_WEIGHT = 0.18  # of the noise in an object pixel

Prior = Callable[[np.ndarray], np.ndarray]
"""Takes the complex (rows, columns) object, and returns a cleaner one."""


def apply_prior(prior: Prior, image: np.ndarray) -> np.ndarray:
    """Call the user's prior on a copy, and check what it returns."""
    cleaned = np.asarray(prior(image.copy()))
    if cleaned.shape != image.shape or cleaned.dtype.kind != "c":
        raise InputError(
            f"prior: expected it to return a complex image of shape {image.shape}, received "
            f"{cleaned.dtype} of shape {cleaned.shape}. Denoise the real and imaginary parts."
        )
    return cleaned.astype(np.complex64)


def smoothed(
    image: np.ndarray, strength: float, error: float, at: Snapshot, problem: Problem
) -> np.ndarray:
    """Apply total variation, in proportion to the noise that this data error implies."""
    coverage, light = problem.communicator.sum(at.coverage()), intensity(at.probe)
    usual = _typical(coverage)
    # The misfit is shared among the windows on a pixel.
    noise = error * np.sqrt(problem.totals.mean() / light.sum() * _typical(light) / usual)
    return total_variation(image, float(strength * _TV_WEIGHT * noise), coverage >= usual / 2)


def photon_counts(problem: Problem, error: float) -> float:
    """Return what one photon adds to a frame: 1, or for other units what the error implies.

    With a prior the frames are fitted by their Poisson likelihood. The root of a count near zero
    reads low, which blurs the object; once a prior holds the noise down, that blur is what is left.
    """
    if problem.noise_error:
        return 1.0
    return float(4 * error**2 * problem.totals.mean() / problem.good[0].size)


def amplitude_limits(options: RunOptions) -> tuple[float, float] | None:
    """Return the lowest and highest amplitude allowed, if there is any limit."""
    if options.phase_only:
        return 1.0, 1.0
    if options.min_amplitude is None and options.max_amplitude is None:
        return None
    return options.min_amplitude or 0.0, options.max_amplitude or np.inf


def limit_amplitude(plane: np.ndarray, limits: tuple[float, float]) -> None:
    """Bring every pixel of a plane within the limits, in place, keeping its phase."""
    amplitude = np.sqrt(plane[:, 0] ** 2 + plane[:, 1] ** 2)
    dark = amplitude == 0
    plane *= (np.clip(amplitude, *limits) / (amplitude + dark))[:, None]
    plane[:, 0][dark] = limits[0]


def _typical(light: np.ndarray) -> float:
    """Return the intensity at which the average photon lands."""
    return float(np.sum(np.square(light, dtype=np.float64)) / light.sum(dtype=np.float64))
