"""Frames that were taken without beam, or that are far too bright to be real."""

import numpy as np
from scipy.spatial import KDTree

_EMPTY_SHARE = 1e-4
_FAINT_SHARE = 0.1
_WILD_RATIO = 10.0
_NEIGHBOURS = 8


def lacks_beam(totals: np.ndarray, in_beam: np.ndarray, area_share: float) -> np.ndarray:
    """Find frames that hold next to nothing, or a faint background that is spread evenly.

    Args:
        totals: (J,) counts of each frame; `in_beam` is their part in the beam's bright area.
        area_share: That area's share of the detector.
    """
    usual = np.percentile(totals, 75)
    excess = in_beam.sum() / totals.sum() - area_share
    is_even = (excess > 0.3) & (in_beam < (area_share + excess / 4) * totals)
    return (totals <= _EMPTY_SHARE * usual) | (is_even & (totals < _FAINT_SHARE * usual))


def empty_frames(dark: np.ndarray, totals: np.ndarray, positions_px: np.ndarray) -> np.ndarray:
    """Find, among the frames that lack a beam, those that the object cannot explain.

    Probes overlap, so around an opaque part of the object the frames dim gradually.
    """
    if not dark.any() or dark.all():
        return dark
    lit = totals[~dark]
    ranks = list(range(1, min(4, len(lit)) + 1))
    _, nearest = KDTree(positions_px[~dark]).query(positions_px[dark], ranks)
    empty = dark.copy()
    empty[dark] = np.median(lit[nearest], axis=1) > 0.6 * np.median(lit)
    return empty


def wild_frames(totals: np.ndarray, positions_px: np.ndarray) -> np.ndarray:
    """Find frames far brighter than both the scan at large and the frames that they overlap."""
    wild = totals > _WILD_RATIO * np.percentile(totals, 90, method="lower")
    if len(totals) <= _NEIGHBOURS or not wild.any():
        return np.zeros(len(totals), bool)
    _, nearest = KDTree(positions_px).query(positions_px[wild], _NEIGHBOURS + 1)
    # The brightest is the frame itself, and one neighbour may be wild too.
    wild[wild] = totals[wild] > _WILD_RATIO * np.sort(totals[nearest], axis=1)[:, -3]
    return wild
