"""Finding which of the eight ways round the scan's axes are."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_pmace.model.options import RunOptions
from napari_pmace.model.progress import Progress, no_progress
from napari_pmace.model.scan import ScanData
from napari_pmace.model.setup import Setup
from napari_pmace.parallel.communicator import SERIAL
from napari_pmace.parallel.threads import usable_cores
from napari_pmace.prepare.positions import orient
from napari_pmace.prepare.probe_candidates import candidate_probes
from napari_pmace.run.probe_guess import FINAL_PASSES, HEAT_PASSES
from napari_pmace.run.trials import attempt_all, central_scan
from napari_pmace.solvers.problem import Problem, Snapshot

_CLEAR_MARGIN = 1.05  # errors closer than this do not decide
_CLEAR_CORRELATION = 0.3  # pure phase objects reach half of this by chance
_TASK = "Finding the orientation"


class Trial(NamedTuple):
    """One orientation, as the values of `Setup`, and the data error that it reached."""

    swap_axes: bool
    flip_rows: bool
    flip_columns: bool
    error: float

    def describe(self) -> str:
        """Say what is done to the stored positions."""
        words = ("axes swapped", "rows flipped", "columns flipped")
        return (
            ", ".join(word for word, on in zip(words, self[:3], strict=True) if on) or "as stored"
        )


@dataclass(frozen=True)
class OrientationReport:
    """The eight trials, best first. `twin` is the runner-up, if the frames cannot rule it out."""

    trials: tuple[Trial, ...]
    twin: Trial | None
    message: str

    @property
    def best(self) -> Trial:
        """The orientation to use."""
        return self.trials[0]

    def apply(self, setup: Setup, trial: Trial | None = None) -> Setup:
        """Return a set-up with the best orientation, or with another trial's."""
        swap, rows, columns, _ = trial or self.best
        return setup._replace(swap_axes=swap, flip_rows=rows, flip_columns=columns)


def find_orientation(
    scan: ScanData, options: RunOptions | None = None, progress: Progress = no_progress
) -> OrientationReport:
    """Reconstruct the middle of a scan briefly in each orientation, and rank them."""
    threads = (options and options.threads) or usable_cores()
    part = central_scan(Problem.of(scan, SERIAL))
    stored = as_stored(part.positions_px, scan.info.setup)
    # The guesses include each one's twin, so without a probe half the orientations are enough.
    ways = [way for way in product((False, True), repeat=3) if scan.probe is not None or not way[1]]
    layouts = [orient(stored, *way) for way in ways]
    probes = (
        [scan.probe] * len(ways)
        if scan.probe is not None
        else _best_guesses(part, layouts, threads, progress)
    )
    starts = list(zip(layouts, probes, strict=True))
    found = dict(
        zip(ways, attempt_all(part, starts, FINAL_PASSES, threads, progress, _TASK), strict=True)
    )
    trials = [Trial(way[0], way[1], way[2], attempt.error) for way, attempt in found.items()]
    first = min(trials, key=lambda each: each.error)
    if scan.probe is None:
        trials += [_twin_of(each) for each in trials]
    return _report(trials, first, found[first[:3]].snapshot)


def as_stored(positions_px: np.ndarray, setup: Setup) -> np.ndarray:
    """Undo a set-up's swap and flips of (J, 2) positions."""
    unflipped = orient(positions_px, False, setup.flip_rows, setup.flip_columns)
    return orient(unflipped, setup.swap_axes, False, False)


def _best_guesses(
    part: ScanData, layouts: list[np.ndarray], threads: int, progress: Progress
) -> list[np.ndarray]:
    """Return the most promising probe for each layout of the positions."""
    probes = [each.probe for each in candidate_probes(part)]
    starts = list(product(layouts, probes))
    attempts = attempt_all(part, starts, HEAT_PASSES, threads, progress, "Guessing the probe")
    errors = np.reshape([each.error for each in attempts], (len(layouts), -1))
    return [probes[index] for index in errors.argmin(axis=1)]


def _twin_of(trial: Trial) -> Trial:
    return trial._replace(flip_rows=not trial.flip_rows, flip_columns=not trial.flip_columns)


def _report(trials: list[Trial], first: Trial, image: Snapshot) -> OrientationReport:
    twin = next(each for each in trials if each[:3] == _twin_of(first)[:3])
    others = sorted((each for each in trials if each not in (first, twin)), key=lambda t: t.error)
    tied = twin.error < _CLEAR_MARGIN * first.error
    remark = ""
    if tied:
        agreement = _absorption_against_phase(image)
        first, twin = (twin, first) if agreement < 0 else (first, twin)
        remark = (
            f" It ties with its twin ({twin.describe()}), whose image is turned by 180° with the "
            "opposite phase: the frames cannot tell the two apart. "
        ) + (
            "The one was taken in which what absorbs has negative phase, as with X-rays."
            if abs(agreement) > _CLEAR_CORRELATION
            else "The sample absorbs too little to decide, so flip to the twin if the phase "
            "looks inverted."
        )
        ranked = [first, twin, *others]
    else:
        ranked = sorted(trials, key=lambda each: each.error)
    if others[0].error < _CLEAR_MARGIN * first.error:
        remark += (
            f" The choice is uncertain: “{others[0].describe()}” fits almost as well. Check the "
            "pixel size and the positions' unit."
        )
    message = (
        f"Best orientation: {first.describe()}, with a data error of {first.error:.3f} against "
        f"{ranked[2 if tied else 1].error:.3f} or more for the rest.{remark}"
    )
    return OrientationReport(tuple(ranked), twin if tied else None, message)


def _absorption_against_phase(snapshot: Snapshot) -> float:
    """Correlate the slopes of log amplitude and phase, which wrapping and ramps leave alone."""
    image, coverage = ndimage.gaussian_filter(snapshot.image(), 1.0), snapshot.coverage()
    lit = coverage > 0.3 * coverage.max()
    # Smoothing darkens phase edges, but to both sides alike, which adds no correlation.
    slopes = np.concatenate(
        [
            (slope := np.log(np.roll(image, 2, axis)[lit] / image[lit])) - slope.mean()
            for axis in (0, 1)
        ]
    )
    spread = slopes.real.std() * slopes.imag.std()
    return float(np.mean(slopes.real * slopes.imag) / spread) if spread > 0 else 0.0
