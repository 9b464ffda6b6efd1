"""A scene: layers side by side under their captions, as plain data that a worker can make.

The panels share one canvas. napari's grid mode would do the same, but it takes most of a second to
show or hide a layer, and cannot lay a mask or the positions over an image.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from napari_pmace.model.geometry import PixelSize, pixel_pair
from napari_pmace.model.result import ResultData

Pair = tuple[float, float]  # (row, column), in nm if the pixel size is known, else in pixels
ROLE, RESULT = "napari_pmace_role", "napari_pmace_result"  # keys of a layer's metadata
_LINE = 0.032  # the height of a line of text, as a share of the scene's longer side


@dataclass(frozen=True, eq=False)
class LayerSpec:
    """One layer. Its name is also its role: the same layer serves in every scene that names it."""

    name: str
    kind: Literal["image", "points", "vectors", "labels", "shapes"]
    data: Any
    scale: Pair
    style: dict[str, Any] = field(default_factory=dict)
    translate: Pair = (0.0, 0.0)

    @property
    def is_stack(self) -> bool:
        """Whether the layer has an axis for the slider."""
        return self.kind == "image" and not self.style.get("rgb") and self.data.ndim == 3

    def placement(self, unit: str) -> dict[str, tuple[Any, ...]]:
        """Return the layer's scale, translation and units, with any axis of a stack in front."""
        lead = int(self.is_stack)
        return {
            "scale": (1.0,) * lead + self.scale,
            "translate": (0.0,) * lead + self.translate,
            "units": ("pixel",) * lead + (unit, unit),
        }

    def as_layer_data(self, scene: "Scene") -> tuple[Any, dict[str, Any], str]:
        """Return the tuple from which napari makes this layer."""
        options: dict[str, Any] = self.placement(scene.unit)
        options |= {"name": self.name, "metadata": {ROLE: self.name, RESULT: scene.result}}
        if self.kind == "image":
            options["rgb"] = False
        if self.is_stack and scene.slider:  # napari sizes the label only once
            options["axis_labels"] = (scene.slider[0], "y", "x")
        return self.data, options | self.style, self.kind


@dataclass(frozen=True)
class Caption:
    """Text whose lower left corner is at `corner`. Several texts go with the slider's steps."""

    texts: tuple[str, ...]
    corner: Pair
    width: float


@dataclass(frozen=True, eq=False)
class Panel:
    """Layers on top of one another, whose translations start at the panel's corner."""

    texts: tuple[str, ...]
    size: Pair
    layers: Sequence[LayerSpec]


@dataclass(frozen=True, eq=False)
class Scene:
    """All that the canvas shows at one time."""

    name: str
    layers: Sequence[LayerSpec]
    captions: Sequence[Caption]
    corner: Pair
    size: Pair
    line: float  # the height of a line of text
    unit: str
    slider: tuple[str, int] | None = None  # its label and first step
    active: str = ""  # the layer to select
    picker: str = ""  # a points layer in which each point stands for a step of the slider
    tool: str = ""  # the mode that the active layer starts in
    result: ResultData | None = None
    live: bool = False
    to_scale: bool = True  # detector frames alone get no scale bar
    spares: Sequence[LayerSpec] = ()  # made now and kept hidden, because a layer is slow to make
    warning: str = ""

    def as_layer_data(self) -> list[tuple[Any, dict[str, Any], str]]:
        """Return the tuples from which napari makes the layers."""
        return [spec.as_layer_data(self) for spec in self.layers]


def world_pixel(pixel_size_m: PixelSize | None) -> tuple[Pair, str]:
    """Return the size of an object pixel on the canvas, and its unit."""
    if pixel_size_m is None:
        return (1.0, 1.0), "pixel"
    return pair(np.multiply(pixel_pair(pixel_size_m), 1e9)), "nm"


def line_height(size: Pair) -> float:
    """Return the height of a line of text on a scene of this size."""
    return _LINE * max(size)


def arrange(name: str, rows: Sequence[Sequence[Panel]], unit: str, origin: Pair = (0, 0)) -> Scene:
    """Lay panels out in a table, with the corner of the first at `origin`."""
    rows = [row for row in rows if row]
    heights = [max(panel.size[0] for panel in row) for row in rows]
    widths = [
        max(panel.size[1] for panel in column if panel is not None) for column in zip_longest(*rows)
    ]
    line = line_height((sum(heights), sum(widths)))
    # Even a small panel needs room for its caption.
    widths = [max(width, 12 * line) for width in widths]
    layers, captions = [], []
    top = scene_top = origin[0]
    for index, (row, height) in enumerate(zip(rows, heights, strict=True)):
        lines = 1 + max(text.count("\n") for panel in row for text in panel.texts)
        if index:
            top += (lines + 0.7) * line
        else:
            scene_top -= (lines + 1.2) * line  # with a line for a warning
        left = origin[1]
        for panel, width in zip(row, widths, strict=False):
            captions.append(Caption(panel.texts, (top, left), width))
            layers += [
                replace(spec, translate=pair(np.add(spec.translate, (top, left))))
                for spec in panel.layers
            ]
            left += width + line / 2
        top += height
    size = (top - scene_top, sum(widths) + (len(widths) - 1) * line / 2)
    return Scene(name, layers, captions, (scene_top, origin[1]), size, line, unit)


def pair(values: Any) -> Pair:
    """Return two numbers as plain floats."""
    return float(values[0]), float(values[1])
