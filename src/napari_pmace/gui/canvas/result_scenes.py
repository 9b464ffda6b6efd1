"""Scenes of a reconstruction, while it runs and afterwards."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from napari_pmace.analysis.focus import FocusSeries
from napari_pmace.analysis.modelled_frames import frame_pair
from napari_pmace.analysis.views import AS_STORED, View, ViewOptions, linked_views, view
from napari_pmace.gui.canvas.scan_scenes import (
    frames_panel,
    points_spec,
    probe_panels,
    typical_step_px,
)
from napari_pmace.gui.canvas.scene import (
    Caption,
    LayerSpec,
    Pair,
    Panel,
    Scene,
    arrange,
    line_height,
    pair,
    world_pixel,
)
from napari_pmace.gui.canvas.stacks import LogStack
from napari_pmace.model.geometry import PixelSize
from napari_pmace.model.result import ResultData
from napari_pmace.model.scan import ScanData
from napari_pmace.prepare.summary import length_text

REGION = "Flat region"
_WRAPS_RAD = 1.9 * np.pi
_LARGEST_MOSAIC_PX = 8192


class Images(Protocol):
    """What an `Update` and a `Result` have in common."""

    @property
    def object(self) -> np.ndarray: ...
    @property
    def probe(self) -> np.ndarray: ...
    @property
    def coverage(self) -> np.ndarray: ...
    @property
    def origin_px(self) -> np.ndarray: ...


def live_scene(update: Images, pixel_size_m: PixelSize | None, options: ViewOptions) -> Scene:
    """Show the object and the probe of a run in progress."""
    return replace(_images(update, pixel_size_m, options), live=True)


def result_scene(result: ResultData, options: ViewOptions = AS_STORED) -> Scene:
    """Show the object, the probe and how far any refined positions have moved."""
    scene = _images(result, result.pixel_size_m, options)
    amplitude, phase, *probe = scene.layers
    low, high = phase.style["contrast_limits"]
    if high - low > _WRAPS_RAD and not options.unwrap:
        phase = replace(phase, style={"colormap": "twilight", "contrast_limits": (-np.pi, np.pi)})
    scene = replace(scene, layers=[amplitude, phase, *probe], result=result)
    return _with_shifts(scene, result)


def region_scene(result: ResultData) -> Scene:
    """Show the phase under a layer in which to draw, whose coordinates are the object's pixels."""
    pixel, unit = world_pixel(result.pixel_size_m)
    panel = _object_panels(view(result.object, result.coverage), pixel)[1]
    style = {"ndim": 2, "edge_color": "orange", "face_color": "transparent", "edge_width": 2}
    layers = [*panel.layers, LayerSpec(REGION, "shapes", [], pixel, style)]
    panel = Panel(("Drag a rectangle over an empty part of the object",), panel.size, layers)
    scene = arrange("region", [[panel]], unit)
    return replace(scene, active=REGION, tool="add_rectangle", result=result)


def focus_scene(result: ResultData, series: FocusSeries) -> Scene:
    """Show the probe's amplitude plane by plane."""
    pixel, unit = world_pixel(result.pixel_size_m)
    marks = {series.focus_index: " (the focus)"}
    texts = tuple(
        f"Probe amplitude {_distance_text(distance, series.unit)}{marks.get(index, '')}"
        for index, distance in enumerate(series.distances)
    )
    # Each plane is scaled by itself, or all but the focus would be black.
    peaks = series.intensity.max(axis=(1, 2), keepdims=True)
    style = {"colormap": "magma", "contrast_limits": (0.0, 1.0)}
    spec = LayerSpec("Through focus", "image", np.sqrt(series.intensity / peaks), pixel, style)
    panel = Panel(texts, pair(np.multiply(series.intensity.shape[1:], pixel)), [spec])
    scene = arrange("focus", [[panel]], unit)
    return replace(scene, slider=("plane", series.focus_index), active=spec.name, result=result)


def fit_scene(result: ResultData, scan: ScanData | None) -> Scene:
    """Show each position's error and, given the scan, its measured and modelled frame."""
    pixel, unit = world_pixel(result.pixel_size_m)
    errors = np.nan_to_num(result.record.position_errors)
    phase = _object_panels(view(result.object, result.coverage), pixel)[1]
    shades = (errors - errors.min()) / (np.ptp(errors) or 1)
    name = "Position errors"
    points = points_spec(name, result.positions_px, result.origin_px, pixel, shades, "plasma")
    title = f"Error of each position\nFrom {errors.min():.3g} (blue) to {errors.max():.3g} (yellow)"
    rows = [[phase, Panel((title,), phase.size, [points])]]
    if scan is not None:
        measured, modelled = (
            LogStack(scan.frames.shape, lambda j, side=side: frame_pair(scan, result, j)[side])  # type: ignore[misc]
            for side in (0, 1)
        )
        limits = measured.limits()
        left = frames_panel("Measured frames", measured, "", phase.size, limits)
        right = frames_panel("Modelled frames", modelled, "", phase.size, limits)
        texts = tuple(f"Modelled: error {error:.3g}" for error in errors)
        rows.append([replace(left, texts=("Measured (log counts)",)), replace(right, texts=texts)])
    scene = arrange("fit", rows, unit, pair(result.origin_px * pixel))
    slider = None if scan is None else ("frame", int(np.argmax(errors)))
    return replace(scene, slider=slider, active=name, picker=name, result=result)


def comparison_scene(results: Sequence[ResultData], titles: Sequence[str]) -> Scene:
    """Show results side by side. All amplitudes are one layer, so their contrast is linked."""
    views = linked_views(results)
    pixel, unit = world_pixel(results[0].pixel_size_m)
    if len({result.pixel_size_m for result in results}) > 1:
        pixel, unit = world_pixel(None)
    tile = np.max([each.phase.shape for each in views], axis=0)
    tables = [(math.ceil(len(views) / columns), columns) for columns in range(1, len(views) + 1)]
    rows, columns = min(tables, key=lambda table: max(tile * table * (2.4, 1)))  # the squarest
    stride = math.ceil(max(tile * (2 * rows, columns)) / _LARGEST_MOSAIC_PX)
    tile, pixel = -(-tile // stride), pair(np.multiply(pixel, stride))
    line = line_height(pair(tile * (2 * rows, columns) * pixel))
    pitch = tile + np.ceil(np.divide((2.5 * line, 0.4 * line), pixel)).astype(int)
    layers, captions = [], []
    for half, quantity in enumerate(("amplitude", "phase")):
        mosaic = np.full(pitch * (rows - 1, columns - 1) + tile, np.nan, np.float32)
        start = (float(half * rows * pitch[0] * pixel[0]), 0.0)
        for index, (shown, title) in enumerate(zip(views, titles, strict=True)):
            image = getattr(shown, quantity)[::stride, ::stride]
            top, left = corner_px = pitch * divmod(index, columns)
            mosaic[top : top + image.shape[0], left : left + image.shape[1]] = image
            corner = pair(corner_px * pixel + start)
            captions.append(Caption((f"{title}\n{quantity.title()}",), corner, tile[1] * pixel[1]))
        style = {"colormap": "gray", "contrast_limits": getattr(views[0], f"{quantity}_limits")}
        layers.append(LayerSpec(f"Compared {quantity}", "image", mosaic, pixel, style, start))
    size = pair((pitch * (2 * rows - 1, columns - 1) + tile) * pixel + (3.2 * line, 0))
    corner = (-3.2 * line, 0.0)
    return Scene("comparison", layers, captions, corner, size, line, unit, active=layers[1].name)


def _distance_text(distance: float, unit: str) -> str:
    if not distance:
        return "at the sample"
    size = float(f"{abs(distance):.3g}")
    length = length_text(size) if unit == "m" else f"{size:g} {unit}"
    return f"{length} {'downstream' if distance > 0 else 'upstream'} of the sample"


def _images(images: Images, pixel_size_m: PixelSize | None, options: ViewOptions) -> Scene:
    pixel, unit = world_pixel(pixel_size_m)
    shown = view(images.object, images.coverage, options)
    rows = [_object_panels(shown, pixel), probe_panels(images.probe, pixel)]
    scene = arrange("result", rows, unit, pair(np.add(images.origin_px, shown.offset_px) * pixel))
    slider = ("mode", 0) if len(images.probe) > 1 else None
    return replace(scene, slider=slider, active="Object phase")


def _object_panels(shown: View, pixel: Pair) -> list[Panel]:
    def panel(name: str, image: np.ndarray, limits: Pair) -> Panel:
        style = {"colormap": "gray", "contrast_limits": limits}
        spec = LayerSpec(name, "image", image, pixel, style)
        return Panel((name,), pair(np.multiply(image.shape, pixel)), [spec])

    return [
        panel("Object amplitude", shown.amplitude, shown.amplitude_limits),
        panel("Object phase", shown.phase, shown.phase_limits),
    ]


def _with_shifts(scene: Scene, result: ResultData) -> Scene:
    nominal = result.record.nominal_positions_px
    shifts = result.positions_px - nominal
    typical_px = float(np.sqrt(np.mean(np.sum(shifts**2, axis=1))))
    if typical_px < 1e-3:  # rounding, not refinement
        return scene
    step_px = typical_step_px(nominal)
    magnified = max(1, round(0.7 * step_px / typical_px))
    style = {"length": magnified, "edge_width": step_px / 3, "edge_color": "red", "opacity": 1}
    arrows = np.stack([nominal, shifts], axis=1)
    spec = LayerSpec("Position shifts", "vectors", arrows, scene.layers[0].scale, style)
    first, *others = scene.captions
    first = replace(first, texts=(f"Object amplitude, position shifts × {magnified}",))
    return replace(scene, layers=[*scene.layers, spec], captions=[first, *others])
