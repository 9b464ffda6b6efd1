"""Choosing the scene that the canvas shows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from qtpy.QtCore import QObject

from napari_pmace.analysis.views import AS_STORED, ViewOptions
from napari_pmace.gui.canvas.pacing import Pacer
from napari_pmace.gui.canvas.result_scenes import Images, live_scene, result_scene
from napari_pmace.gui.canvas.scan_scenes import scan_scene
from napari_pmace.gui.canvas.scene import Scene
from napari_pmace.gui.canvas.stage import Stage
from napari_pmace.gui.control.state import State
from napari_pmace.gui.control.tasks import Task
from napari_pmace.gui.widgets.wording import with_labels
from napari_pmace.model.errors import InputError
from napari_pmace.model.geometry import PixelSize


class Display(QObject):
    """Has workers make scenes, and stages the one that was asked for last."""

    def __init__(self, state: State, stage: Stage) -> None:
        super().__init__()
        self.stage = stage
        self._showing = ""  # the name of the scene
        self._state = state
        self._pacer = Pacer()
        self._requests = 0
        self._live_view = AS_STORED
        stage.drawn.connect(self._drawn)
        stage.shape_drawn.connect(self._level_on)
        state.view.settled.connect(self.view_changed)

    def show(self, make: Callable[[], Scene], warnings: tuple[str, ...] = ()) -> None:
        """Show the scene that `make` returns in a worker."""
        self._requests += 1
        request = self._requests

        def made(scene: Scene) -> None:
            if request == self._requests:
                self.present(scene, warnings)

        self._state.tasks.aside("Drawing", lambda _: make(), made)

    def present(self, scene: Scene, warnings: tuple[str, ...] = ()) -> None:
        """Show a scene that is ready, under the first of any warnings."""
        self._requests += 1
        banner = f"Warning: {with_labels(warnings[0])}" if warnings else ""
        self.stage.show(replace(scene, warning=banner))
        self._showing = scene.name

    def clear(self) -> None:
        """Remove the layers."""
        self._requests += 1
        self._showing = ""
        self.stage.clear()

    def show_scan(self) -> None:
        """Show the loaded scan."""
        if (scan := self._state.scan) is not None:
            self.show(partial(scan_scene, scan), scan.info.warnings)

    def show_result(self) -> None:
        """Show the selected run, as the view's options say."""
        if (run := self._state.selected) is None:
            return
        try:
            options = self._state.view.value()
        except InputError:
            options = AS_STORED  # the form shows what is wrong
        self.show(partial(result_scene, run.result, options), run.warnings)

    def view_changed(self) -> None:
        """Apply the view's options to what is shown."""
        if not self._state.view.problem():
            # A region belongs to one result, and the first iterations have no phase to unwrap.
            shown = self._state.view.value()
            self._live_view = ViewOptions(remove_ramp=shown.remove_ramp, crop=shown.crop)
        if self._state.tasks.main is None:
            self._state.say()
            self.show_result()

    def expect_live(self) -> None:
        """Get ready for a run, whose first iteration is drawn at once."""
        self._requests += 1
        self._pacer.restart()
        self.stage.restore()

    def offer(self, task: Task, update: Images, pixel_size_m: PixelSize | None) -> None:
        """In the worker: draw an iteration, if there is time for that."""
        if self._pacer.claim():
            scene = live_scene(update, pixel_size_m, self._live_view)
            task.post(lambda: self.present(scene, tuple(self._state.warnings)))
            self._pacer.give_way()

    def _drawn(self) -> None:
        self._pacer.release()

    def _level_on(self, corners_px: np.ndarray) -> None:
        if self._showing == "region":
            top, left = np.rint(corners_px.min(axis=0)).astype(int).tolist()
            bottom, right = (np.rint(corners_px.max(axis=0)).astype(int) + 1).tolist()
            self._state.view.update([("region", (max(top, 0), bottom, max(left, 0), right))])
            self.view_changed()
