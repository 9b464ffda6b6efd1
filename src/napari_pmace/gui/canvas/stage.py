"""Putting a scene on the canvas in small steps, between which the window stays alive."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from napari.utils.theme import get_theme
from qtpy.QtCore import QObject, QTimer, Signal

from napari_pmace.gui.canvas.captions import CAPTIONS, caption_texts, captions_spec
from napari_pmace.gui.canvas.curtain import Curtain
from napari_pmace.gui.canvas.layers import Layers
from napari_pmace.gui.canvas.scene import LayerSpec, Scene
from napari_pmace.gui.canvas.viewpoint import Viewpoint

_STEP_S = 0.02
_AWAITED_S = 2.0


class Stage(QObject):
    """Shows one scene at a time. Layers of other scenes are hidden, since removal is slow."""

    staged = Signal()  # the latest scene is about to be painted
    drawn = Signal()  # it is on the screen
    shape_drawn = Signal(object)  # its (N, 2) corners, in its layer's pixels

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.layers = Layers(viewer)
        self.curtain = Curtain()
        self.scene: Scene | None = None
        self._viewer = viewer
        self._viewpoint = Viewpoint(viewer, self.layers)
        self._waiting: Scene | None = None
        self._steps: Iterator[None] | None = None
        self._stale: set[str] = set()
        self._afresh = False
        self._to_select = False
        self._awaited = ("", 0.0)  # the last of the layers that napari is adding, and until when
        self._captions_key: object = None
        self._stepper = self._timer(0, self._step)
        self._painter = self._timer(1, self._paint)  # in a turn of the event loop of its own
        self._follower = self._timer(30, self._follow_viewer)
        viewer.dims.events.point.connect(self._viewer_changed)
        viewer.events.theme.connect(self._viewer_changed)
        viewer.canvas.events.size.connect(self._viewer_changed)

    @property
    def busy(self) -> bool:
        """Whether a scene is still on its way to the screen."""
        return self._stepper.isActive() or self._painter.isActive()

    def show(self, scene: Scene) -> None:
        """Show a scene soon, in place of any that still waits."""
        self._waiting = scene
        self._stepper.start()

    def await_layers(self, scene: Scene) -> None:
        """Stand back while napari adds a scene's layers, since it may run the event loop."""
        self._awaited = (scene.layers[-1].name, time.monotonic() + _AWAITED_S)
        self.layers.unit = scene.unit

    def restore(self) -> None:
        """Have the next scene bring back those of its layers that were deleted or hidden."""
        self._afresh = True

    def retire(self) -> None:
        """Have the next scene reset or remove every layer that it does not show."""
        self._stale, self._afresh = set(dict(self.layers)), True
        self._viewpoint.forget()

    def clear(self) -> None:
        """Remove all our layers."""
        self.stop()
        self.layers.remove(dict(self.layers))

    def stop(self) -> None:
        """Forget the scene, and touch nothing more."""
        self.scene = self._waiting = self._steps = self._captions_key = None
        self._viewpoint.forget()
        for timer in (self._stepper, self._painter, self._follower):
            timer.stop()
        self.curtain.lift()

    def _timer(self, interval_ms: int, slot: Any) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(interval_ms)
        timer.timeout.connect(slot)
        return timer

    def _step(self) -> None:
        role, patience = self._awaited
        if time.monotonic() < patience and self.layers.get(role) is None:
            self._stepper.start()
            return
        self._awaited = ("", 0.0)
        if self._steps is None:
            if self._waiting is None:
                return
            self._steps, self._waiting = self._put_up(self._waiting), None
        self.curtain.lower()  # half a scene costs as much to paint as a whole one
        deadline, finished = time.monotonic() + _STEP_S, True
        try:
            finished = all(time.monotonic() < deadline for _ in self._steps)
        finally:
            if finished:
                self._steps = None
            (self._painter if finished else self._stepper).start()

    def _paint(self) -> None:
        self.curtain.lift()
        if self._waiting is not None or self._steps is not None:
            self._stepper.start()
        else:
            self.drawn.emit()

    def _put_up(self, scene: Scene) -> Iterator[None]:
        before, self.scene = self.scene, scene
        afresh = self._afresh or before is None or before.name != scene.name
        known = set() if afresh or before is None else {spec.name for spec in before.layers}
        stale, self._stale, self._afresh = self._stale, set(), False
        shown = {CAPTIONS, *(spec.name for spec in scene.layers)}
        self.layers.remove(stale - shown - {spec.name for spec in scene.spares})
        self.layers.use_unit(scene.unit)
        for role, layer in self.layers:
            if role not in shown and layer.visible and (afresh or role in known):
                layer.visible = False
                yield
        # Stacks come first: when the slider appears, napari slices all that is there.
        for spec in sorted(scene.layers, key=lambda each: not each.is_stack):
            yield from self._put(spec, scene, new=spec.name not in known)
        for spec in scene.spares:
            if (layer := self.layers.get(spec.name)) is None:
                self.layers.make(spec, scene, visible=False)
                yield
            elif spec.name in stale:
                yield from self.layers.update(layer, spec, scene)
        self._viewpoint.fit_slider(scene, restart=afresh)
        yield
        yield from self._put_captions(scene, new=afresh)
        # A run's first image does not wait for the layer's controls, which are slow to paint.
        changed = afresh or len(known) != len(scene.layers)
        owed, self._to_select = self._to_select, changed and scene.live
        if (changed or owed) and not self._to_select:
            yield from self._select(scene, unless_chosen=not changed)
        if afresh:
            self._viewer.canvas.overlays.scale_bar.visible = (
                scene.to_scale and scene.unit != "pixel"
            )
        self._viewpoint.fit_camera(scene)
        self.staged.emit()

    def _put(self, spec: LayerSpec, scene: Scene, *, new: bool) -> Iterator[None]:
        """Show a layer. Unless it is `new` to the scene, leave it deleted or hidden."""
        layer = self.layers.get(spec.name)
        if layer is not None:
            yield from self.layers.update(layer, spec, scene)
            if new and not layer.visible:
                layer.visible = True
        elif new:
            self.layers.make(spec, scene, visible=True)
        if new and (layer := self.layers.get(spec.name)) is not None:
            self._wire(layer, spec, scene)
        yield

    def _wire(self, layer: Any, spec: LayerSpec, scene: Scene) -> None:
        layer.events.visible.connect(self._visibility_changed)
        if spec.kind == "shapes":
            layer.events.data.connect(self._shapes_changed)
        if spec.name == scene.picker and self._clicked not in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.append(self._clicked)
        if spec.kind not in ("image", "points"):  # it lies over an image
            images = (self.layers.get(each.name) for each in scene.layers if each.kind == "image")
            self.layers.raise_above(layer, (image for image in images if image is not None))

    def _select(self, scene: Scene, *, unless_chosen: bool) -> Iterator[None]:
        layer = self.layers.get(scene.active or scene.layers[0].name)
        chosen = any(each.visible for each in self._viewer.layers.selection)
        if layer is not None and not (unless_chosen and chosen):
            self._viewer.layers.selection.active = layer
            yield
            if scene.tool:
                layer.mode = scene.tool
            if scene.tool == "paint":
                layer.brush_size = max(1, min(layer.data.shape) // 32)

    def _put_captions(self, scene: Scene, *, new: bool) -> Iterator[None]:
        step, zoom = self._viewpoint.step, self._viewpoint.zoom_for(scene)
        theme = self._viewer.theme
        key = (caption_texts(scene, step), scene.warning, scene.corner, scene.size, zoom, theme)
        if new or key != self._captions_key:
            self._captions_key = key
            spec = captions_spec(scene, step, zoom, get_theme(theme).text.as_hex())
            yield from self._put(spec, replace(scene, live=False, result=None), new=new)
            self._viewpoint.fit_slider(scene)

    def _follow_viewer(self) -> None:
        """Suit the scene to the canvas's size, the theme and the slider."""
        scene = self.scene
        if scene is None or min(self._viewer.canvas.size) < 2:
            return
        if self._steps is not None:
            self._follower.start()
            return
        self._viewpoint.follow_canvas()
        for _ in self._put_captions(scene, new=False):
            pass
        picker, step = self.layers.get(scene.picker), self._viewpoint.step
        if picker is not None and scene.slider and step < len(picker.data):
            picker.selected_data = {step}

    def _viewer_changed(self) -> None:
        if self.scene is not None:
            self._follower.start()

    def _visibility_changed(self) -> None:
        if self.scene is not None and self._steps is None:
            self._viewpoint.fit_slider(self.scene)

    def _shapes_changed(self, event: Any) -> None:
        if event.action == "added" and len(event.source.data):
            self.shape_drawn.emit(np.array(event.source.data[-1]))

    def _clicked(self, _viewer: Any, event: Any) -> None:
        """Take the slider to the frame of a position that is clicked."""
        picker = self.layers.get(self.scene.picker) if self.scene and self.scene.slider else None
        if picker is not None and picker.visible:
            index = picker.get_value(event.position, world=True)
            if index is not None:
                self._viewpoint.step = index
