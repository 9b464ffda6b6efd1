"""What the compiled pass works on. Axes are the planes': `left` runs along vectors, `top` across.

K is the number of modes, and C the number of chunks into which the positions are grouped.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Task(IntEnum):
    """What a pass does with each position's residual r = fit(wave) − wave."""

    MEASURE = 0  # nothing: only the readings are wanted
    GRADIENT = 1  # sum d* r, and |d|²
    AGENTS = 2  # PMACE: one stored patch for each position
    WAVES = 3  # the projection family: one stored wave for each position and mode
    SERIAL = 4  # the PIE family: update object and probe in place


class Rule(NamedTuple):
    """How a pass updates. With p = Σ|d|², a correction is gain · d* r / (slope · p + floor).

    It is weighted by (p / peak) ** exponent. The remainder becomes keep · (its deviation from the
    object) + feed · (the correction, or for waves the residual).
    """

    task: int = int(Task.MEASURE)
    gain: float = 1.0
    slope: float = 1.0
    floor: float = 0.0
    exponent: float = 0.0
    keep: float = 0.0
    feed: float = 0.0
    probe_step: float = 0.0  # zero leaves the probe's sums out
    # The Poisson likelihood's two constants, in counts. Zero fits the amplitudes instead.
    softening: float = 0.0
    headroom: float = 0.0
    refine_positions: bool = False


class Measured(NamedTuple):
    """The frames."""

    frames: np.ndarray  # (J, H, W) intensities
    good: np.ndarray  # (M, ...) real strips in a spectrum's order; frame j uses good[j % M]
    inside: np.ndarray  # real strips of one row: 0 in a wave's padding
    tiny: float  # an intensity that keeps divisions finite


class Model(NamedTuple):
    """What the frames are compared with."""

    image: np.ndarray  # plane: the object
    lookahead: np.ndarray  # plane: what the patches are cut from; a serial pass changes both
    remainder: np.ndarray  # (J, 1 or K, ...) strips, added to each patch or wave
    probe: np.ndarray  # (K, ...) strips of the probe or, if `shifting`, of its spectrum
    peak: float  # the probe's peak intensity
    shifting: bool
    corners: np.ndarray  # (J, 2) int: top and left of each window
    shifts_px: np.ndarray  # (J, 2): the same axes' sub-pixel shifts


class Sums(NamedTuple):
    """What one chunk adds up."""

    corrections: np.ndarray  # plane of the chunk's box
    weights: np.ndarray  # real plane of the same box
    top: int
    left: int
    probe: np.ndarray  # like `Model.probe`
    probe_weights: np.ndarray  # real strips
    readings: np.ndarray  # (J, len(Reading)) float64, shared by all chunks


class Reading(IntEnum):
    """What a pass measures at each position."""

    MISFIT = 0  # Σ (|model| − y)²
    MEASURED = 1  # Σ y²
    MODELLED = 2  # Σ |model|²
    PULL_TOP = 3  # the misfit's downhill slope against the position, and its curvature
    PULL_LEFT = 4
    STIFFNESS_TOP = 5
    STIFFNESS_LEFT = 6


class Buffers(NamedTuple):
    """One thread's working space."""

    waves: np.ndarray  # (K, ...) one strip for each mode
    patch: np.ndarray  # one strip of the object
    pull: np.ndarray  # one strip of Σ conj(d) r
    light: np.ndarray  # one real strip of intensities
    spectra: np.ndarray  # (K, ...) strips
    probe: np.ndarray  # (K, ...) strips of the shifted probe
    surround: np.ndarray  # plane: a window with a border of one pixel, before a serial update
    lane_ramp: np.ndarray  # (strips, 2, LANES) Fourier ramp along a spectrum's vectors
    row_ramp: np.ndarray  # complex, by centred frequency
