"""A result at a glance, as a PNG: amplitude, phase, probe and error. Needs no display."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_pmace.analysis.views import View
from napari_pmace.io.atomic import atomic_path
from napari_pmace.io.result_file import inputs_of
from napari_pmace.model.geometry import PixelSize, pixel_pair
from napari_pmace.model.probe import power_shares
from napari_pmace.model.result import History, ResultData
from napari_pmace.solvers.stage_labels import stage_spans

_MODES_SHOWN = 4  # more would be too small to see


def write_picture(result: ResultData, path: Path, shown: View, *, overwrite: bool = False) -> None:
    """Draw the object as `shown`, the strongest probe modes and the error history."""
    record = result.record
    figure = Figure(figsize=(13, 9), layout="constrained")
    name = Path(record.scan.path).name.encode(errors="replace").decode()
    figure.suptitle(
        f"{name + ': ' if name else ''}{record.settings.algorithm.label}, {result.iterations} "
        f"iterations ({record.stop_reason}), data error {result.data_error:.4g}",
        parse_math=False,
    )
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 1)).flat
    corner_px = result.origin_px + shown.offset_px
    panels = [
        ("Amplitude", shown.amplitude, shown.amplitude_limits),
        ("Phase (rad)", shown.phase, shown.phase_limits),
    ]
    for axes, (title, image, limits) in zip(upper.subplots(1, 2), panels, strict=True):
        _draw(axes, image, corner_px, result.pixel_size_m, "gray", limits)
        axes.set_title(title)
        upper.colorbar(axes.images[0], shrink=0.8)

    modes = result.probe[:_MODES_SHOWN]
    *mode_axes, history_axes = lower.subplots(
        1, len(modes) + 1, width_ratios=[1] * len(modes) + [2]
    )
    for index, share in enumerate(power_shares(result.probe)[:_MODES_SHOWN]):
        amplitude = np.abs(modes[index])
        corner_px = -(np.array(amplitude.shape) // 2)
        limits = (0, amplitude.max())
        _draw(mode_axes[index], amplitude, corner_px, result.pixel_size_m, "magma", limits)
        mode_axes[index].set_title(f"Probe mode {index + 1}: {share:.0%}")
    _plot_history(history_axes, record.history)

    with atomic_path(path, overwrite=overwrite, inputs=inputs_of(record.scan)) as temporary:
        figure.savefig(temporary, format="png", dpi=120)


def _draw(
    axes: Axes,
    image: np.ndarray,
    corner_px: np.ndarray,
    pixel_size_m: PixelSize | None,
    colours: str,
    limits: tuple[float, float],
) -> None:
    unit, step = _display_unit(pixel_size_m)
    top, left = (corner_px - 0.5) * step
    bottom, right = (corner_px + image.shape - 0.5) * step
    axes.imshow(image, colours, vmin=limits[0], vmax=limits[1], extent=(left, right, bottom, top))
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")


def _display_unit(pixel_size_m: PixelSize | None) -> tuple[str, np.ndarray]:
    """Return a unit that suits a field of some hundred pixels, and the pixel's sides in it."""
    if pixel_size_m is None:
        return "px", np.ones(2)
    pixel_m = np.array(pixel_pair(pixel_size_m))
    for unit, unit_m in (("nm", 1e-9), ("µm", 1e-6)):
        if pixel_m[0] < 2 * unit_m:
            return unit, pixel_m / unit_m
    return "mm", pixel_m / 1e-3


def _plot_history(axes: Axes, history: History) -> None:
    iterations = np.arange(1, len(history.working_error) + 1)
    for label, curve in (
        ("Data error (sample of frames)", history.working_error),
        ("NRMSE", history.nrmse),
    ):
        if curve is not None:
            axes.plot(iterations, curve, label=label)
    if np.any(history.working_error > 0):
        axes.set_yscale("log")
    axes.set_xlabel("Iteration")
    axes.legend()
    spans = stage_spans(history.stages)
    for span in spans:
        if span.first > 1:
            axes.axvline(span.first - 0.5, color="gray", linestyle=":")
    # Slanted, so that the name of a short stage does not run into the next.
    above = axes.secondary_xaxis("top")
    starts, labels = [max(span.first - 0.5, 1) for span in spans], [span.label for span in spans]
    above.set_xticks(starts, labels, rotation=30, ha="left", rotation_mode="anchor")
