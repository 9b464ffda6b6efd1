"""A first probe for a scan that has none: short trials choose among simple guesses."""

import numpy as np

from napari_pmace.backends.choice import BackendChoice
from napari_pmace.model.progress import Progress
from napari_pmace.prepare.probe_candidates import candidate_probes
from napari_pmace.run.trials import attempt_all, central_scan
from napari_pmace.solvers.problem import Problem

# A few passes sort out the hopeless guesses. Telling the close ones apart takes more.
SCREENING_PASSES, FINAL_PASSES = 4, 16
_FINALISTS = 4  # the best two defocuses, and their twins


def guess_probe(
    problem: Problem, backend: BackendChoice, progress: Progress
) -> tuple[np.ndarray, str]:
    """Return a (1, H, W) probe, and a note that says what was guessed."""
    part = central_scan(problem)
    candidates = candidate_probes(part)
    count = len(candidates)
    for task, passes in (
        ("Guessing the probe", SCREENING_PASSES),
        ("Checking the best probes", FINAL_PASSES),
    ):
        starts = [(part.positions_px, each.probe) for each in candidates]
        attempts = attempt_all(part, starts, passes, backend, progress, task)
        order = np.argsort([each.error for each in attempts])
        candidates = [candidates[index] for index in order[:_FINALISTS]]
    note = (
        f"No probe was given. The best of {count} guesses from the frames was {candidates[0].name}."
    )
    return attempts[order[0]].estimate.probe, note
