"""What part of a scene is looked at: napari's camera and slider."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_pmace.gui.canvas.layers import Layers
from napari_pmace.gui.canvas.scene import Scene

_FILL = 0.96  # of the canvas, by the scene
_SAME_SIZE = 0.08
_SLIDER = -3  # the axis of a stack


class Viewpoint:
    """Fits the camera and the slider to a scene, and respects where the user has moved them."""

    def __init__(self, viewer: Any, layers: Layers) -> None:
        self._viewer = viewer
        self._layers = layers
        self._fitted: Scene | None = None
        self._fitted_zoom = 0.0

    @property
    def step(self) -> int:
        """The frame, mode or plane that the slider is at."""
        dims = self._viewer.dims
        return max(round(dims.point[_SLIDER]), 0) if dims.ndim >= 3 else 0

    @step.setter
    def step(self, step: int) -> None:
        self._viewer.dims.set_point(_SLIDER, step)

    def fit_slider(self, scene: Scene, *, restart: bool = False) -> None:
        """Have the slider span the visible stacks, and not the frames that are hidden."""
        dims, ours = self._viewer.dims, [layer for _, layer in self._layers]
        if dims.ndim != 3 or any(each.ndim > 2 for each in self._viewer.layers if each not in ours):
            return
        steps = max((len(each.data) for each in ours if each.ndim == 3 and each.visible), default=1)
        if scene.slider and dims.axis_labels[_SLIDER] != scene.slider[0]:
            dims.set_axis_label(_SLIDER, scene.slider[0])
        if tuple(dims.range[_SLIDER]) != (0, steps - 1, 1):
            dims.set_range(_SLIDER, (0, steps - 1, 1))
        if scene.slider and restart:
            self.step = scene.slider[1]

    def zoom_for(self, scene: Scene) -> float:
        """Return the zoom at which a scene fills the canvas."""
        return _FILL * float(np.min(np.divide(self._viewer.canvas.size, scene.size)))

    def fit_camera(self, scene: Scene) -> None:
        """Show the whole scene, unless the user may have zoomed in on much the same one."""
        last = self._fitted
        if last and last.name == scene.name and np.allclose(last.size, scene.size, _SAME_SIZE, 0):
            return
        self._fitted = replace(scene, layers=(), spares=(), result=None)
        camera = self._viewer.scene.camera
        camera.center = (0, *np.add(scene.corner, np.divide(scene.size, 2)))
        camera.zoom = self._fitted_zoom = self.zoom_for(scene)

    def follow_canvas(self) -> None:
        """Fill a canvas that has changed its size, unless the user has zoomed."""
        camera = self._viewer.scene.camera
        if self._fitted is not None and np.isclose(camera.zoom, self._fitted_zoom, 1e-3, 0):
            camera.zoom = self._fitted_zoom = self.zoom_for(self._fitted)

    def forget(self) -> None:
        """Have the next scene shown whole."""
        self._fitted = None
