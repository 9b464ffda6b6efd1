"""A solver's whole state as plain arrays, from which a run goes on exactly."""

from typing import Any

import numpy as np

from napari_pmace.model.blocks import blocks, evict
from napari_pmace.model.result import SolverState
from napari_pmace.run.guard import Guard
from napari_pmace.solvers.base import Solver
from napari_pmace.solvers.grid import Grid
from napari_pmace.solvers.layout import from_plane, from_strips, to_strips
from napari_pmace.solvers.problem import Snapshot
from napari_pmace.solvers.warm_up import WarmUp

_WARM_UP_VALUES = ("passes_left", "passes_done", "best_error", "stalls", "settling")


def capture(solver: Solver[Any], guard: Guard) -> SolverState:
    """Return the state. Its stack is the solver's own, and changes at the next iteration."""
    arrays = {**_snapshot_arrays(solver.snapshot(), ""), **_snapshot_arrays(guard.best, "best_")}
    for name in ("lookahead", *solver.extra_planes):
        if (plane := getattr(solver, name)) is not None:
            arrays[name] = from_plane(plane, solver.grid.shape[0])
    if solver.stack is not None:
        arrays["stack"] = solver.stack
    warm_up = solver.warm_up
    if warm_up.object_velocity is not None and warm_up.probe_velocity is not None:
        arrays["object_velocity"] = from_plane(warm_up.object_velocity, solver.grid.shape[0])
        arrays["probe_velocity"] = warm_up.probe_velocity
    values = {
        "origin_px": list(solver.grid.origin_px),
        "passes": solver.iteration,
        "warm_up": {name: getattr(warm_up, name) for name in _WARM_UP_VALUES},
        "damping": solver.damping,
        "error": solver.error,
        "best_error": guard.best_error,
        "strikes": guard.strikes,
        "back_offs": guard.back_offs,
    }
    return SolverState(values, arrays)


def restore(state: SolverState, solver: Solver[Any], indices: np.ndarray) -> Guard:
    """Put a state into a new solver of the same family, which holds the frames at `indices`."""
    values, arrays, grid = state.values, state.arrays, solver.grid
    solver.restart(_snapshot(state, "", grid, indices))
    solver.iteration, solver.damping, solver.error = (
        values["passes"],
        values["damping"],
        values["error"],
    )
    for name in ("lookahead", *solver.extra_planes):
        if name in arrays:
            setattr(solver, name, _plane(state, name, grid))
    if solver.stack is not None:
        for block in blocks(solver.stack):
            solver.stack[block] = _with_lanes(arrays["stack"][indices[block]], solver.stack, grid)
            evict(arrays["stack"])
    solver.warm_up = WarmUp(**values["warm_up"])
    if "probe_velocity" in arrays:
        solver.warm_up.object_velocity = _plane(state, "object_velocity", grid)
        solver.warm_up.probe_velocity = np.array(arrays["probe_velocity"])
    best = _snapshot(state, "best_", grid, indices)
    return Guard(best, values["best_error"], values["strikes"], values["back_offs"])


def _snapshot_arrays(snapshot: Snapshot, prefix: str) -> dict[str, np.ndarray]:
    return {
        f"{prefix}object": snapshot.image(),
        f"{prefix}probe": snapshot.probe,
        f"{prefix}positions_px": snapshot.positions_px,
    }


def _snapshot(state: SolverState, prefix: str, grid: Grid, indices: np.ndarray) -> Snapshot:
    probe, positions = (np.array(state.arrays[prefix + name]) for name in ("probe", "positions_px"))
    return Snapshot(grid, _plane(state, f"{prefix}object", grid), probe, positions[indices])


def _plane(state: SolverState, name: str, grid: Grid) -> np.ndarray:
    return grid.plane(grid.paste(state.arrays[name], state.values["origin_px"], 1))


def _with_lanes(stored: np.ndarray, like: np.ndarray, grid: Grid) -> np.ndarray:
    """Cut strips anew if they were stored by a processor with vectors of another width."""
    if stored.shape[1:] == like.shape[1:]:
        return stored
    height, width = grid.frame_shape
    patches = from_strips(stored.reshape(-1, *stored.shape[2:]), (width, height))
    return to_strips(patches).reshape(-1, *like.shape[1:])
