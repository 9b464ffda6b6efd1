"""The object, probe and positions from which a run starts."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_pmace.model.errors import InputError
from napari_pmace.model.forward import nearest_pixel
from napari_pmace.model.geometry import pixel_pair
from napari_pmace.model.options import RunOptions
from napari_pmace.model.probe import Probe
from napari_pmace.model.progress import Progress
from napari_pmace.model.result import ResultData
from napari_pmace.prepare.probe_resampling import fit_probe
from napari_pmace.run.probe_guess import guess_probe
from napari_pmace.solvers import positions
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.priors import amplitude_limits
from napari_pmace.solvers.probe_modes import with_mode_count, with_power
from napari_pmace.solvers.problem import Problem, Snapshot, gather

_SAME_PLACE_PX = 1e-3  # positions come back from a file in metres with rounding errors


@dataclass
class Start:
    """What is given of a start. Whatever is None is taken from the scan, or guessed."""

    probe: np.ndarray | None = None
    image: np.ndarray | None = None
    origin_px: tuple[int, int] = (0, 0)
    positions_px: np.ndarray | None = None  # of this rank
    fitted: bool = False  # whether object and probe come from a run on this very scan
    notes: list[str] = field(default_factory=list)


def given_start(
    problem: Problem,
    probe: Probe | ArrayLike | None,
    initial_object: ArrayLike | None,
    result: ResultData | None,
) -> Start:
    """Check and merge what the caller gave. A probe or object given by itself beats a result's."""
    scan, start = problem.scan, Start()
    if result is not None:
        start = _start_from(problem, result)
        start.fitted &= probe is None and initial_object is None
        probe = Probe(result.probe, result.pixel_size_m) if probe is None else probe
    if initial_object is not None:
        start.image, start.origin_px = np.asarray(initial_object), (0, 0)
        if (
            start.image.ndim != 2
            or start.image.dtype.kind not in "iufc"
            or not np.isfinite(start.image).all()
        ):
            raise InputError(
                "initial_object: expected finite numbers of shape (rows, columns), received "
                f"{start.image.dtype} of shape {start.image.shape}."
            )
    start.probe = scan.probe
    if probe is not None:
        start.probe, notes = fit_probe(probe, problem.frame_shape, scan.pixel_size_m)
        start.notes += notes
    return start


def _start_from(problem: Problem, result: ResultData) -> Start:
    scan, nominal = problem.scan, result.record.nominal_positions_px
    same_grid = result.probe.shape[1:] == problem.frame_shape and (
        result.pixel_size_m is None
        or scan.pixel_size_m is None
        or np.allclose(pixel_pair(result.pixel_size_m), pixel_pair(scan.pixel_size_m), 1e-3, 0)
    )
    own = gather(problem.communicator, problem.indices, scan.positions_px)
    if not (
        same_grid and nominal.shape == own.shape and np.allclose(nominal, own, 0, _SAME_PLACE_PX)
    ):
        return Start(
            notes=["The earlier result has other positions or pixels, so only its probe is used."]
        )
    top, left = nearest_pixel(result.origin_px).tolist()
    unmoved = np.allclose(result.positions_px, own, 0, _SAME_PLACE_PX)
    places = scan.positions_px if unmoved else result.positions_px[problem.indices]
    return Start(None, result.object, (top, left), places, True)


def grid_for(problem: Problem, options: RunOptions, positions_px: np.ndarray | None) -> Grid:
    """Return the grid for a run from these positions, or from the nominal ones."""
    nominal = problem.scan.positions_px
    moves = options.refine_positions or (
        positions_px is not None and not np.array_equal(positions_px, nominal)
    )
    margin = (
        positions.margin_px(problem.frame_shape)
        if any(problem.communicator.allgather(moves))
        else 0
    )
    return Grid.around(nominal, problem.frame_shape, margin, problem.communicator)


def first_snapshot(
    problem: Problem, start: Start, options: RunOptions, threads: int, progress: Progress
) -> Snapshot:
    """Complete a start, and scale it to the counts. Every guess is added to its notes."""
    probe = start.probe
    if probe is None:
        if not options.refine_probe:
            raise InputError(
                f"{problem.scan.info.path or 'The scan'} has no probe, and a guessed one is too "
                "rough to be kept fixed. Give a probe, or let it be refined."
            )
        probe, note = guess_probe(problem, threads, progress)
        start.notes.append(note)
    count = options.probe_modes or len(probe)
    if count != len(probe) and not options.refine_probe:
        raise InputError(
            f"probe_modes is {count}, but the probe has {len(probe)} and is kept fixed. "
            "Let the probe be refined, or leave the number of modes out."
        )
    if options.refine_probe and not start.fitted:
        probe = with_power(probe, problem.totals.mean())
    probe = with_mode_count(probe, count, options.seed)

    grid = grid_for(problem, options, start.positions_px)
    image = np.ones(grid.shape, np.complex64)
    if start.image is not None:
        image = grid.paste(start.image, start.origin_px, float(np.abs(start.image).mean()))
        _check_reach(start, grid)
    places = problem.scan.positions_px if start.positions_px is None else start.positions_px
    snapshot = Snapshot(grid, grid.plane(image), probe, places)
    if start.fitted or (start.image is not None and not options.refine_probe):
        return snapshot
    return _scaled(problem, snapshot, options, threads)


def _check_reach(start: Start, grid: Grid) -> None:
    assert start.image is not None
    given = grid.paste(start.image, start.origin_px, 0)
    if not given.any():
        raise InputError(
            f"initial_object: it is zero or absent wherever the scan goes, from {grid.origin_px} "
            f"over {grid.shape} pixels. Its pixel [0, 0] is at position (0, 0)."
        )


def _scaled(problem: Problem, at: Snapshot, options: RunOptions, threads: int) -> Snapshot:
    outcome = problem.measure(at, threads)
    scale = np.float32(np.sqrt(outcome.measured / outcome.modelled) if outcome.modelled else np.inf)
    if not 0 < scale < np.inf:
        raise InputError(
            "The probe is too weak or too strong to compute with, or lights no unmasked pixel. "
            "Scale it so that its summed intensity is near the counts in a frame."
        )
    if not options.refine_probe:
        return replace(at, plane=at.plane * scale)
    # Under amplitude limits the scale is real: only the clearest frames see the whole beam.
    clearest = (
        np.sqrt(clear_counts(problem) / problem.totals.mean()) if amplitude_limits(options) else 1
    )
    clearest = np.float32(1 if options.phase_only else clearest)
    return replace(at, plane=at.plane / clearest, probe=at.probe * (scale * clearest))


def clear_counts(problem: Problem) -> float:
    """Estimate the counts in a frame where the object is clear."""
    return max(float(np.percentile(problem.totals, 95)), float(problem.totals.mean()))
