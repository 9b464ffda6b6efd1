"""Scenes of a scan: as it will be reconstructed, as it was stored, and with a mask to paint."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps

from napari_pmace.gui.canvas.scene import LayerSpec, Pair, Panel, Scene, arrange, pair, world_pixel
from napari_pmace.gui.canvas.stacks import LogStack
from napari_pmace.model.geometry import PixelSize
from napari_pmace.model.probe import power_shares
from napari_pmace.model.scan import ScanData
from napari_pmace.physics.windows import nearest_pixel

PAINTED, AUTOMATIC = 1, 2  # the labels of the mask
_LARGEST_BLANK_PIXELS = 2**22
_DARK = 0.08  # of the probe's peak amplitude; below it the phase is noise


def scan_scene(scan: ScanData) -> Scene:
    """Show the positions, the frames and any starting probe."""
    pixel, unit = world_pixel(scan.pixel_size_m)
    frame_shape = np.array(scan.frames.shape[1:])
    centres_px = nearest_pixel(scan.positions_px)
    origin_px = centres_px.min(axis=0) - frame_shape // 2
    shape = np.ptp(centres_px, axis=0) + frame_shape
    size = pair(shape * pixel)
    order = np.linspace(0, 1, len(scan.frames))
    points = points_spec("Positions", scan.positions_px, origin_px, pixel, order, "viridis")
    positions = Panel(("Positions (first purple, last yellow)",), size, [points])
    frames = frames_panel("Frames", _frames_of(scan), "Frames (log counts, not to scale)", size)
    modes = np.ones((1, *frame_shape)) if scan.probe is None else scan.probe[:1]
    probes = probe_panels(modes, pixel)
    spares = _blank_result(shape, probes, pixel, unit, pair(origin_px * pixel))
    if scan.probe is None:
        probes = []
    else:
        spares = spares[-2:]
    probes = [replace(each, texts=(f"Starting {each.texts[0].lower()}",)) for each in probes]
    scene = arrange("scan", [[positions, frames], probes], unit, pair(origin_px * pixel))
    slider = ("frame", len(scan.frames) // 2)
    return replace(scene, slider=slider, active="Frames", picker="Positions", spares=spares)


def raw_scene(frames: Any, pixel_size_m: PixelSize | None) -> Scene:
    """Show a lazy (J, H, W) stack as the file holds it."""
    pixel, unit = world_pixel(pixel_size_m)
    stack = LogStack(frames.shape, frames.__getitem__)
    title = "Raw frames, as stored (log counts, not to scale)"
    panel = frames_panel("Frames", stack, title, pair(np.multiply(stack.shape[1:], pixel[0])))
    return replace(
        arrange("raw", [[panel]], unit), slider=("frame", len(stack) // 2), to_scale=False
    )


def mask_scene(scan: ScanData, labels: np.ndarray) -> Scene:
    """Show the frames under (H, W) labels, which napari's brush changes in place."""
    pixel, unit = world_pixel(scan.pixel_size_m)
    title = "Paint bad pixels red, then press Apply mask\nBlue ones are masked already"
    size = pair(np.multiply(labels.shape, pixel[0]))
    panel = frames_panel("Frames", _frames_of(scan), title, size)
    frames = panel.layers[0]
    colours = {None: "transparent", PAINTED: "red", AUTOMATIC: "dodgerblue"}
    mask = replace(frames, name="Mask", kind="labels", data=labels, style={"colormap": colours})
    scene = arrange("mask", [[replace(panel, layers=[frames, mask])]], unit)
    slider = ("frame", len(scan.frames) // 2)
    return replace(scene, slider=slider, active="Mask", tool="paint", to_scale=False)


def frames_panel(
    name: str, stack: LogStack, title: str, room: Pair, limits: Pair | None = None
) -> Panel:
    """Return frames, magnified to about `room`.

    They get the scene's unit of length, because one layer in pixels turns napari's units off.
    """
    height, width = stack.shape[1:]
    step = min(max(room[0], 0.6 * room[1]) / height, max(room[1], 0.6 * room[0]) / width)
    style = {"colormap": "magma", "contrast_limits": limits or stack.limits()}
    spec = LayerSpec(name, "image", stack, (step, step), style, (step / 2, step / 2))
    return Panel((title,), (height * step, width * step), [spec])


def probe_panels(modes: np.ndarray, pixel: Pair) -> list[Panel]:
    """Return the amplitude and the phase of (K, H, W) modes, as stacks if there are several."""
    amplitude = np.abs(modes).astype(np.float32, copy=False)
    lit = amplitude >= _DARK * amplitude.max(axis=(1, 2), keepdims=True)
    phase = np.where(lit, np.angle(modes), 0).astype(np.float32, copy=False)
    details = [
        f"\nMode {number} of {len(modes)}: {share:.0%} of the power"
        for number, share in enumerate(power_shares(modes), 1)
    ]
    if len(modes) == 1:
        amplitude, phase, details = amplitude[0], phase[0], [""]
    size = pair(np.multiply(modes.shape[1:], pixel))
    bright = {"colormap": "magma", "contrast_limits": (0.0, float(amplitude.max()) or 1.0)}
    cyclic = {"colormap": "twilight", "contrast_limits": (-np.pi, np.pi)}
    return [
        Panel(
            tuple(name + detail for detail in details),
            size,
            [LayerSpec(name, "image", data, pixel, style)],
        )
        for name, data, style in (
            ("Probe amplitude", amplitude, bright),
            ("Probe phase", phase, cyclic),
        )
    ]


def points_spec(
    name: str,
    positions_px: np.ndarray,
    origin_px: np.ndarray,
    pixel: Pair,
    shades: np.ndarray,
    colormap: str,
) -> LayerSpec:
    """Return (J, 2) positions coloured by (J,) shades from 0 to 1, on a panel at `origin_px`."""
    style = {
        "size": 0.7 * typical_step_px(positions_px),
        "face_color": colormaps[colormap](shades),
        "border_width": 0,
    }
    return LayerSpec(name, "points", positions_px.copy(), pixel, style, pair(-origin_px * pixel))


def typical_step_px(positions_px: np.ndarray) -> float:
    """Return roughly how far apart neighbours are, for sizing their marks."""
    span, count = np.ptp(positions_px, axis=0), len(positions_px)
    return float(max(np.sqrt(span.prod() / count), span.max() / count, 1))


def _blank_result(
    shape: np.ndarray, probes: list[Panel], pixel: Pair, unit: str, origin: Pair
) -> list[LayerSpec]:
    """Return the probe's and the object's layers where a run will put them, to save it the time."""
    held = shape if shape.prod() <= _LARGEST_BLANK_PIXELS else (2, 2)
    blanks = [
        LayerSpec(name, "image", np.zeros(held, np.float32), pixel, {"colormap": "gray"})
        for name in ("Object amplitude", "Object phase")
    ]
    panels = [Panel((spec.name,), pair(shape * pixel), [spec]) for spec in blanks]
    layers = arrange("result", [panels, probes], unit, origin).layers
    return [*layers[2:], *layers[:2]]


def _frames_of(scan: ScanData) -> LogStack:
    return LogStack(scan.frames.shape, lambda index: np.where(scan.mask, 0, scan.frames[index]))
