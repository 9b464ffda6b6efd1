"""Plain words about a result that should not be trusted.

A data error alone says little: a faint object leaves 0.03 in the wrong orientation, and a good
measured scan leaves 0.11. So the misfit beyond the noise is set against how much the modelled
frames change from one position to the next, which is all that the object has to explain.
`benchmarks/health.py` measures good and wrong runs against the limits below.
"""

import math

import numpy as np

from napari_pmace.model.messages import Message, Setting, Value
from napari_pmace.model.result import ResultData
from napari_pmace.model.setup import Setup
from napari_pmace.physics.forward_model import model_frame
from napari_pmace.prepare.positions import typical_step
from napari_pmace.prepare.summary import LOW_OVERLAP, probe_diameter_px
from napari_pmace.solvers.projection import HIO, DifferenceMap

_ITERATIONS_TO_JUDGE = 10  # before this, good and wrong runs both have a high error
_SAMPLE_FRAMES = 16  # enough for the variance between frames, at the cost of a few FFTs
_NOISE_MARGIN = 1.1  # the noise is only an estimate, and a rough one at low counts
# The three limits on the misfit trade false alarms on good runs against missed wrong ones. This one
# holds where the noise is unknown, and above it the image is called wrong.
_WRONG_MISFIT = 0.6
_DOUBTFUL_MISFIT = 0.48  # where the noise is known
_POOR_MISFIT = 0.25  # where the error is also far above the noise
# Error over noise. Good simulated runs end nearer to 1.
_FAR_ABOVE_NOISE = 2.2
_STILL_FALLING = 1.1  # a run whose error fell by this factor in its last iterations has not stalled
# A share of the distance from the scan's centre. Refinement alone drifts by less.
_SYSTEMATIC_SHIFT = 0.03
_SIGNIFICANT = 5  # standard errors, so that random shifts in a small scan raise no alarm
_MORE_MODES = 3  # suits most partly coherent beams
_MORE_ITERATIONS = 2  # times as many, for a run that is still improving


def result_warnings(result: ResultData, mask: np.ndarray | None = None) -> list[str]:
    """Return what looks wrong with a result, each with the next thing to try.

    `mask` is the scan's: (H, W), True at the pixels that the data error leaves out.
    """
    if result.iterations < _ITERATIONS_TO_JUDGE:
        return []
    found = (_poor_fit(result, mask), _too_little_overlap(result), _distorted_scan(result))
    return [warning for warning in found if warning]


def misfit(result: ResultData, mask: np.ndarray | None = None) -> float:
    """Return the data error beyond the noise, relative to the change between modelled frames."""
    noise = _NOISE_MARGIN * (result.record.noise_error or 0)
    count = len(result.positions_px)
    if result.data_error <= noise or count < 2:
        return 0.0
    good = np.ones(result.probe.shape[1:], bool) if mask is None else ~mask
    sample = np.random.default_rng(0).permutation(result.positions_px)[:_SAMPLE_FRAMES]
    amplitudes = np.sqrt(
        [model_frame(result.object, result.probe, at - result.origin_px)[good] for at in sample]
    )
    change = float(amplitudes.var(axis=0, ddof=1).sum(dtype=np.float64))
    power = float(np.square(amplitudes).mean(axis=0).sum(dtype=np.float64))
    excess = result.data_error**2 - noise**2
    # The floor keeps rounding errors from counting against a scan of nothing.
    return float(np.sqrt(excess * power / (change + 1e-6 * power))) if power else np.inf


def _poor_fit(result: ResultData, mask: np.ndarray | None) -> str | None:
    record, error = result.record, result.data_error
    noise, options = record.noise_error, record.settings.run
    unexplained = misfit(result, mask)
    if noise is None:
        allowed = _WRONG_MISFIT
    else:
        allowed = _POOR_MISFIT if error > _FAR_ABOVE_NOISE * noise else _DOUBTFUL_MISFIT
    if unexplained < allowed:
        return None
    level = f"{error:.3f}" + (f", where photon noise explains {noise:.3f}" if noise else "")
    if isinstance(algorithm := record.settings.algorithm, HIO | DifferenceMap):
        return (
            f"The image is unfinished: {algorithm.label} does not settle, and left a data error "
            f"of {level}. Continue with PMACE or error reduction."
        )
    untried: dict[str, dict[str, Value]] = {}
    if not options.refine_probe:
        untried["refine the probe"] = {"refine_probe": True}
    if not options.refine_positions:
        untried["refine the positions"] = {"refine_positions": True}
    if len(result.probe) == 1:
        untried[f"use {_MORE_MODES} probe modes"] = {"probe_modes": _MORE_MODES}
    untried["check the mask and the dark frame"] = {}
    remedies = Message(
        "Try ",
        Setting("find_orientation"),
        ". Next check the energy, the distance, the detector's pixel size and the positions' unit. "
        f"Then {'; '.join(untried)}. Near-field data cannot be reconstructed.",
    )
    earlier, latest = record.history.working_error[[-_ITERATIONS_TO_JUDGE, -1]]
    if earlier > _STILL_FALLING * latest:
        return Message(
            f"The image is unfinished: the data error ({level}) is still falling. Run on. "
            "If it stalls, something is wrong. ",
            remedies,
            cure={"iterations": max(options.iterations, _MORE_ITERATIONS * result.iterations)},
        )
    if unexplained < _WRONG_MISFIT:
        return Message(
            f"The data error ({level}) has stalled far above the noise, so the image may be "
            "blurred or distorted. ",
            remedies,
            cure=next(iter(untried.values())),
        )
    caveat = "" if noise else " The frames are not whole photon counts, so this may be just noise."
    return Message(
        "The image is probably wrong: it explains little of how the frames differ, and the data "
        f"error ({level}) has stalled. ",
        remedies,
        caveat,
        cure={"find_orientation": True},
    )


def _too_little_overlap(result: ResultData) -> str | None:
    step_px, diameter_px = typical_step(result.positions_px), probe_diameter_px(result.probe)
    if 1 - step_px / diameter_px >= LOW_OVERLAP:
        return None
    return (
        f"The image may be wrong however low its error: the probe came out {diameter_px:.0f} px "
        f"wide and the positions are {step_px:.0f} px apart, so neighbouring frames hardly check "
        "each other. Check the positions' unit and the geometry, or scan with a smaller step. "
        "Near-field data also look like this, and cannot be reconstructed."
    )


def _distorted_scan(result: ResultData) -> str | None:
    """Notice refined positions that are the given ones scaled or turned as a whole."""
    given, refined = (
        (points - points.mean(axis=0)) @ [1j, 1]
        for points in (result.record.nominal_positions_px, result.positions_px)
    )
    spread = np.sum(np.abs(given) ** 2)
    if not spread:
        return None
    factor = np.sum(given.conj() * refined) / spread
    standard_error = np.sqrt(np.mean(np.abs(refined - factor * given) ** 2) / (2 * spread))
    if abs(factor - 1) < max(_SYSTEMATIC_SHIFT, _SIGNIFICANT * standard_error):
        return None
    return Message(
        f"Refinement scaled the whole scan by {abs(factor):.3f} and turned it by "
        f"{abs(np.angle(factor, deg=True)):.1f}°, so the pixel size or the rotation is probably "
        "wrong, and lengths in the image with it. Check the energy, the distance and the "
        "detector's pixel size, or set the positions' ",
        Setting("position_scale"),
        " and ",
        Setting("rotation_deg"),
        ".",
        cure=_placed_as_refined(result.record.scan.setup, complex(factor)),
    )


def _placed_as_refined(setup: Setup, factor: complex) -> dict[str, Value]:
    """Return the scale and rotation that multiply the positions, as x + iy, by `factor`."""
    # The rotation comes before the swap and the flips, each of which reverses its sense.
    sense = (-1) ** (setup.swap_axes + setup.flip_rows + setup.flip_columns)
    rotation_deg = setup.rotation_deg - sense * float(np.angle(factor, deg=True))
    return {
        "position_scale": float(f"{setup.position_scale * abs(factor):.4g}"),
        "rotation_deg": round(math.remainder(rotation_deg, 360), 2) or 0.0,  # never -0
    }
