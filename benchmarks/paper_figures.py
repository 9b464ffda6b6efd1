"""The figures of `paper.py`."""

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from napari_pmace.analysis.nrmse import beside_truth
from napari_pmace.workflows.comparison_report import draw_curves


def draw_images(runs, truth, path):
    """Draw each run's amplitude and phase, and their errors, with one scale in each row."""
    pairs = [
        beside_truth(run.result.object, run.result.origin_px, truth, blind=False) for run in runs
    ]
    images, true = [image for image, _ in pairs], pairs[0][1]
    errors = [np.abs(image - true) for image in images]
    phase_errors = [np.angle(image * true.conj()) for image in images]
    least = min(run.score for run in runs)
    rows = [
        ("Amplitude", np.abs([true, *images]), "gray", Normalize(0.8, 1.04)),
        ("|Error|", [None, *errors], "magma", LogNorm(least / 10, 0.1, clip=True)),
        ("Phase (rad)", np.angle([true, *images]), "gray", Normalize(-1.25, 0.1)),
        ("Phase error (rad)", [None, *phase_errors], "RdBu", Normalize(-0.05, 0.05)),
    ]
    figure = Figure((11.4, 8.7), layout="constrained")
    panels = figure.subplots(len(rows), len(runs) + 1)
    for row, (name, pictures, colours, scale) in zip(panels, rows, strict=True):
        for axes, picture in zip(row, pictures, strict=True):
            axes.set_axis_off()
            if picture is not None:
                shown = axes.imshow(picture, colours, scale)
        figure.colorbar(shown, ax=row, label=name, shrink=0.95, pad=0.01)
    titles = ["Truth", *(f"{run.label}\nNRMSE {run.score:.5f}" for run in runs)]
    for axes, title in zip(panels[0], titles, strict=True):
        axes.set_title(title, fontsize=10)
    panels[1, 0].imshow(np.abs(truth.probe[0]), "gray")
    panels[1, 0].set_title("Probe amplitude", fontsize=10)
    panels[3, 0].imshow(np.angle(truth.probe[0]), "twilight")
    panels[3, 0].set_title("Probe phase", fontsize=10)
    figure.savefig(path, dpi=90, pil_kwargs={"quality": 72, "optimize": True})


def draw_convergence(winners, path):
    """Draw NRMSE against iteration, for each noise case."""
    figure = Figure((10, 3.6), layout="constrained")
    for axes, (case, runs) in zip(figure.subplots(1, len(winners)), winners.items(), strict=True):
        draw_curves(axes, runs, against="iterations")
        axes.set(title=case.capitalize(), ylabel="NRMSE")
        axes.legend()
    figure.savefig(path, dpi=90)
