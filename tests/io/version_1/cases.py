"""The runs of `scan.cxi` whose outcomes were kept."""

import numpy as np

import napari_pmace as pm

LOADING = {"zero_frequency": "centre", "auto_mask": False, "drop_bad_frames": False}
ITERATIONS = 12
# From a flat object, the phase of the dark pixels in the first frames is rounding noise.
START = 0.9 + 0.1 * np.exp(1j * np.arange(2500.0) ** 2).reshape(50, 50)
FIXED = {"refine_probe": False}
PLAIN = [pm.PMACE(alpha=0.3), pm.SHARPPlus(), pm.SHARP(beta=0.8), pm.ErrorReduction(), pm.HIO()]
PLAIN += [pm.DifferenceMap(), pm.AWF(), pm.WF(), pm.PIE(), pm.EPIE(), pm.RPIE(), pm.MPIE()]
RUNS = {algorithm.key: (algorithm, FIXED) for algorithm in PLAIN} | {
    "pmace-prior": (pm.PMACE(alpha=0.5, rho=0.7), FIXED | {"prior": "tv", "max_amplitude": 0.95}),
    "sharp-prior": (pm.SHARPPlus(), FIXED | {"prior": "tv", "phase_only": True}),
    "awf-limits": (pm.AWF(), FIXED | {"min_amplitude": 0.9}),
    "pmace-positions": (pm.PMACE(), {"refine_positions": True, "warm_up": 3}),
    "sharp-modes": (pm.SHARPPlus(), {"probe_modes": 2, "warm_up": 2}),
}
CHECKPOINTS = ("awf", "mpie", "pmace-prior", "pmace-positions", "sharp-modes")
