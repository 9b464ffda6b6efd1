"""Short reconstructions of the middle of a scan, which tell a good start from a bad one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_pmace.model.algorithms import WF
from napari_pmace.model.options import RunOptions
from napari_pmace.model.progress import Progress
from napari_pmace.model.scan import Scan, ScanData
from napari_pmace.parallel.communicator import SERIAL
from napari_pmace.parallel.threads import Workers
from napari_pmace.solvers.gradient import GradientSolver
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.probe_modes import with_power
from napari_pmace.solvers.problem import Problem, Snapshot, gather
from napari_pmace.solvers.warm_up import WarmUp

_MOST_FRAMES = 100
_HELD_OUT_EVERY = 6
_LEAST_FRAMES_TO_HOLD_OUT = 12


@dataclass(frozen=True)
class Attempt:
    """Where a short reconstruction ended."""

    # On frames that it never saw. On its own frames a probe that is too small wins, because with
    # little overlap the object is free to fit each frame by itself.
    error: float
    own_error: float
    snapshot: Snapshot


def central_scan(problem: Problem) -> ScanData:
    """Return the frames nearest the scan's middle, nearest first, the same on every rank."""
    scan, communicator = problem.scan, problem.communicator
    everywhere = gather(communicator, problem.indices, scan.positions_px)
    distance = np.hypot(*(everywhere - np.median(everywhere, axis=0)).T)
    place = np.argsort(np.argsort(distance, kind="stable"))[problem.indices]
    own = place < _MOST_FRAMES
    frames, positions = (
        gather(communicator, place[own], each[own]) for each in (scan.frames, scan.positions_px)
    )
    return Scan(frames, positions, scan.mask)


def attempt_all(
    part: ScanData,
    starts: Sequence[tuple[np.ndarray, np.ndarray]],
    passes: int,
    threads: int,
    progress: Progress,
    task: str,
) -> list[Attempt]:
    """Try each pair of (J, 2) positions and (K, H, W) probe on a `central_scan`, side by side."""
    index = np.arange(len(part.frames))
    # Only inner frames are held out, since nothing else lights what the outer ones see.
    unseen = (index % _HELD_OUT_EVERY == 1) & (index < 0.7 * len(index))
    seen = ~unseen if len(index) >= _LEAST_FRAMES_TO_HOLD_OUT else index >= 0
    unseen = ~seen if not seen.all() else seen
    frames = part.frames[seen], part.frames[unseen]
    attempts: dict[int, Attempt] = {}

    def work(number: int, thread: int) -> None:
        if thread == 0:
            progress(task, len(attempts), len(starts))
        positions, probe = starts[number]
        fit, check = (
            Problem.of(Scan(stack, positions[chosen], part.mask), SERIAL)
            for stack, chosen in zip(frames, (seen, unseen), strict=True)
        )
        grid = Grid.around(positions, fit.frame_shape, 0, SERIAL)
        with np.errstate(all="ignore"):
            attempts[number] = _attempt(fit, check, grid, probe, passes)

    workers = Workers(threads)
    try:
        workers.share(range(len(starts)), work)
    finally:
        workers.close()
    return [attempts[number] for number in range(len(starts))]


def _attempt(fit: Problem, check: Problem, grid: Grid, probe: np.ndarray, passes: int) -> Attempt:
    flat = grid.plane(np.ones(grid.shape, np.complex64))
    start = Snapshot(grid, flat, with_power(probe, fit.totals.mean()), fit.scan.positions_px)
    solver = GradientSolver(fit, start, WF(), RunOptions(), threads=1)
    solver.warm_up = WarmUp(passes)
    for _ in range(passes):
        solver.iterate()
    end = solver.snapshot()
    held_out = check.measure(Snapshot(grid, end.plane, end.probe, check.scan.positions_px), 1)
    errors = np.nan_to_num([held_out.error, fit.measure(end, 1).error], nan=np.inf, posinf=np.inf)
    return Attempt(float(errors[0]), float(errors[1]), end)
