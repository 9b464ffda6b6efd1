"""Position refinement: gradient steps, and a search for the few windows that those cannot free."""

import numpy as np

from napari_pmace.parallel.communicator import Communicator
from napari_pmace.solvers.engine import Engine
from napari_pmace.solvers.operands import Reading, Rule
from napari_pmace.solvers.problem import Snapshot

_GAIN = 1.5
_LONGEST_STEP_PX = 0.5
_FEATURELESS = 0.1  # of the mean stiffness; keeps a window that sees no features from wandering
_SEARCH_RADIUS_PX, _SEARCH_SPACING_PX = 8, 2
_MOST_SUSPECTS = 0.15  # of the frames
_CLEAR_GAIN = 0.95  # of a frame's error
_STUCK, _GAMBLE = 1.5, 1.5
_LAST_GAMBLE = 48  # the iteration that still leaves searches to undo a wrong one


def margin_px(frame_shape: tuple[int, int]) -> int:
    """Return the room to leave round the scan for positions to move in."""
    return max(10, min(frame_shape) // 8) + 2


def moved(
    positions_px: np.ndarray,
    nominal_px: np.ndarray,
    readings: np.ndarray,
    gain: float,
    reach_px: float,
    communicator: Communicator,
) -> np.ndarray:
    """Return (J, 2) positions one step on, no further than `reach_px` from the nominal ones."""
    pull = readings[:, [Reading.PULL_LEFT, Reading.PULL_TOP]]
    stiffness = readings[:, [Reading.STIFFNESS_LEFT, Reading.STIFFNESS_TOP]]
    floor = (
        _FEATURELESS * _mean_over_ranks(stiffness, communicator).mean() + np.finfo(np.float32).tiny
    )
    step = np.nan_to_num(gain * _GAIN * pull / (stiffness + floor))
    shifts = positions_px - nominal_px + np.clip(step, -_LONGEST_STEP_PX, _LONGEST_STEP_PX)
    # A common shift would only drag the object along.
    return nominal_px + np.clip(
        shifts - _mean_over_ranks(shifts, communicator), -reach_px, reach_px
    )


def search_is_due(iteration: int) -> bool:
    """Search often while the object takes shape, and seldom after."""
    return iteration % (8 if iteration <= 64 else 32) == 0


def searched(
    engine: Engine, at: Snapshot, nominal_px: np.ndarray, reach_px: float, iteration: int
) -> np.ndarray:
    """Return (J, 2) positions in which the frames that fit worst have tried their neighbourhood.

    On a periodic object a window can settle one period from its place, where no slope leads back.
    """

    def errors_at(positions_px: np.ndarray, only: np.ndarray | None) -> np.ndarray:
        readings = engine.sweep(Rule(), at.plane, at.probe, positions_px, only=only).readings
        return np.sqrt(readings[:, Reading.MISFIT] / np.fmax(readings[:, Reading.MEASURED], 1e-30))

    errors = errors_at(at.positions_px, None)
    everyone = np.concatenate(engine.communicator.allgather(errors))
    low, middle, high = np.quantile(everyone, [0.16, 0.5, 1 - _MOST_SUSPECTS])
    bar = max(high, middle + 3 * (middle - low))
    if not (everyone > bar).any():
        return at.positions_px
    suspects, best, least = errors > bar, nominal_px.copy(), np.full(len(errors), np.inf)

    def consider(places: np.ndarray) -> None:
        places = np.clip(places, nominal_px - reach_px, nominal_px + reach_px)
        found = errors_at(places, suspects)
        better = (
            suspects
            & (found < least)
            & (np.hypot(*(places - at.positions_px).T) > _SEARCH_SPACING_PX)
        )
        best[better], least[better] = places[better], found[better]

    # Each search lays its grid differently, so what one steps over the next may find.
    jitter = np.random.default_rng(iteration).uniform(-0.5, 0.5, 2) * _SEARCH_SPACING_PX
    for offset in _disc(_SEARCH_RADIUS_PX, _SEARCH_SPACING_PX):
        consider(nominal_px + offset + jitter)
    for spacing in (_SEARCH_SPACING_PX / 3, _SEARCH_SPACING_PX / 6):
        centre = best.copy()
        for offset in _disc(1.5 * spacing, spacing):
            consider(centre + offset)
    # At the scan's edge the object adapts to a stuck window, which flatters its present place.
    stuck = (errors > _STUCK * bar) & (
        np.hypot(*(best - at.positions_px).T) > 1.5 * _SEARCH_SPACING_PX
    )
    allowed = np.where(stuck & (iteration <= _LAST_GAMBLE), _GAMBLE, _CLEAR_GAIN)
    return np.where((least < allowed * errors)[:, None], best, at.positions_px)


def _disc(radius: float, spacing: float) -> np.ndarray:
    steps = int(radius / spacing)
    points = spacing * np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1).T
    return points[np.hypot(*points.T) <= radius]


def _mean_over_ranks(values: np.ndarray, communicator: Communicator) -> np.ndarray:
    *sums, count = communicator.sum(np.append(values.sum(axis=0), len(values)))
    return np.divide(sums, count)
