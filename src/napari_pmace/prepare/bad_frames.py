"""Frames that were taken without beam, or that are far too bright to be real."""

import numpy as np
from scipy.spatial import KDTree

# A share of a usual frame's counts. So little is empty, however it is spread.
_EMPTY_SHARE = 1e-4
_FAINT_SHARE = 0.1  # up to this share a frame is empty only if it also shows no beam
_WILD_RATIO = 10.0  # less would drop the frames taken through a hole in a thick sample
_NEIGHBOURS = 8  # the ring about a point of a raster
_USUAL_PERCENTILE = 75  # above the median, so that it holds when half of the frames are empty
_BRIGHT_PERCENTILE = 90  # the bright end of the scan, short of the wild frames themselves
# The beam's share of the counts, less its share of the area. Below it, good frames are too even to
# be told from a background.
_LEAST_CONCENTRATION = 0.3
_EVEN_FACTOR = 4  # a frame this many times less concentrated than the scan shows no beam
_LIT_NEIGHBOURS = 4  # the nearest lit frames, which show whether the object dims there
# If those keep this share of the usual counts, the beam was lost. Less would drop frames behind an
# opaque feature, and more keep empty ones on an absorbing sample.
_UNDIMMED_SHARE = 0.6


def lacks_beam(totals: np.ndarray, in_beam: np.ndarray, area_share: float) -> np.ndarray:
    """Find frames that hold next to nothing, or a faint background that is spread evenly.

    Args:
        totals: (J,) counts of each frame; `in_beam` is their part in the beam's bright area.
        area_share: That area's share of the detector.
    """
    usual = np.percentile(totals, _USUAL_PERCENTILE)
    excess = in_beam.sum() / totals.sum() - area_share
    is_even = (excess > _LEAST_CONCENTRATION) & (
        in_beam < (area_share + excess / _EVEN_FACTOR) * totals
    )
    return (totals <= _EMPTY_SHARE * usual) | (is_even & (totals < _FAINT_SHARE * usual))


def empty_frames(dark: np.ndarray, totals: np.ndarray, positions_px: np.ndarray) -> np.ndarray:
    """Find, among the frames that lack a beam, those that the object cannot explain.

    Probes overlap, so around an opaque part of the object the frames dim gradually.
    """
    if not dark.any() or dark.all():
        return dark
    lit = totals[~dark]
    ranks = list(range(1, min(_LIT_NEIGHBOURS, len(lit)) + 1))
    _, nearest = KDTree(positions_px[~dark]).query(positions_px[dark], ranks)
    empty = dark.copy()
    empty[dark] = np.median(lit[nearest], axis=1) > _UNDIMMED_SHARE * np.median(lit)
    return empty


def wild_frames(totals: np.ndarray, positions_px: np.ndarray) -> np.ndarray:
    """Find frames far brighter than both the scan at large and the frames that they overlap."""
    wild = totals > _WILD_RATIO * np.percentile(totals, _BRIGHT_PERCENTILE, method="lower")
    if len(totals) <= _NEIGHBOURS or not wild.any():
        return np.zeros(len(totals), bool)
    _, nearest = KDTree(positions_px).query(positions_px[wild], _NEIGHBOURS + 1)
    # The brightest is the frame itself, and one neighbour may be wild too.
    wild[wild] = totals[wild] > _WILD_RATIO * np.sort(totals[nearest], axis=1)[:, -3]
    return wild
