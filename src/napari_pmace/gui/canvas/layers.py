"""The plugin's layers in a viewer, found by role whatever the user has done to them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_pmace.gui.canvas.scene import RESULT, ROLE, LayerSpec, Scene

_CONTRAST_SLACK = 0.05
_ONLY_WHEN_MADE = {"rgb", "ndim"}


class Layers:
    """Makes each layer once, and then changes only what differs, so the user's choices stay."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._specs: dict[str, LayerSpec] = {}  # as last applied
        self._scratch: set[str] = set()  # roles whose data may be overwritten
        self.unit = "pixel"

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        ours = {each.metadata[ROLE]: each for each in reversed(self._all())}
        return iter(ours.items())

    def get(self, role: str) -> Any:
        """Return the layer with a role, or None. A duplicate that the user made is left alone."""
        return dict(self).get(role)

    def make(self, spec: LayerSpec, scene: Scene, *, visible: bool) -> None:
        """Add a layer."""
        data, options, kind = spec.as_layer_data(scene)
        self._viewer.add_layer(Layer.create(data, {**options, "visible": visible}, kind))
        self._remember(spec, scene)

    def update(self, layer: Any, spec: LayerSpec, scene: Scene) -> Iterator[None]:
        """Bring a layer up to date, yielding wherever the event loop may have a turn."""
        before = self._specs.get(spec.name)
        layer.metadata[RESULT] = scene.result
        if before is spec:
            return
        reusable = spec.name in self._scratch and _is_scratch(spec, scene)
        if reusable and layer.data.shape == spec.data.shape:
            layer.data[...] = spec.data  # a third of the cost of assigning it
            layer.refresh(thumbnail=not scene.live, extent=False, highlight=False)
        elif layer.data is not spec.data:
            if spec.kind == "points":
                layer.selected_data = set()
            ndim, layer.data = layer.ndim, spec.data
            if layer.ndim != ndim:  # napari has put it back in pixels
                layer.units = spec.placement(scene.unit)["units"]
        if scene.live and before and _contrast_is_close(before, spec):
            spec = replace(spec, style=before.style)  # a change repaints half of the window
        self._remember(spec, scene)
        yield
        placement = spec.placement(scene.unit)
        for name in ("scale", "translate"):
            if not np.allclose(getattr(layer, name), placement[name], rtol=1e-9, atol=0):
                setattr(layer, name, placement[name])
                yield
        for name, value in spec.style.items():
            # The slider's reach was left behind while the run was live.
            renew = name == "contrast_limits" and not scene.live
            same = before and spec.kind == "image" and before.style.get(name) == value and not renew
            if same or name in _ONLY_WHEN_MADE:
                continue
            if renew:
                layer.contrast_limits_range = _range(spec.data, value)
            setattr(layer, name, value)
        yield

    def use_unit(self, unit: str) -> None:
        """Give all layers one unit at once, because napari drops units while any two differ."""
        if unit != self.unit:
            self.unit = unit
            for layer in self._all():
                layer.units = ("pixel",) * (layer.ndim - 2) + (unit, unit)

    def raise_above(self, layer: Any, others: Iterable[Any]) -> None:
        """Move a layer above others, if it is not there yet."""
        layers = self._viewer.layers
        top = max((layers.index(other) for other in others), default=0)
        if layers.index(layer) < top:
            layers.move(layers.index(layer), top + 1)

    def remove(self, roles: Iterable[str]) -> None:
        """Remove layers together, since napari collects all garbage after each removal."""
        doomed = [layer for role in roles if (layer := self.get(role)) is not None]
        if doomed:
            self._viewer.layers.selection.difference_update(doomed)
            with self._viewer.layers.batched_update():
                # Stacks go last: when the slider goes, napari slices all that is left.
                for layer in sorted(doomed, key=lambda each: each.ndim):
                    self._viewer.layers.remove(layer)
        left = set(dict(self))
        self._specs = {role: spec for role, spec in self._specs.items() if role in left}
        self._scratch &= left

    def _all(self) -> list[Any]:
        return [layer for layer in self._viewer.layers if ROLE in layer.metadata]

    def _remember(self, spec: LayerSpec, scene: Scene) -> None:
        self._specs[spec.name] = spec
        (self._scratch.add if _is_scratch(spec, scene) else self._scratch.discard)(spec.name)


def _is_scratch(spec: LayerSpec, scene: Scene) -> bool:
    """Tell whether an image may be overwritten. The user may hold on to that of a result."""
    return scene.result is None and spec.kind == "image" and isinstance(spec.data, np.ndarray)


def _contrast_is_close(before: LayerSpec, now: LayerSpec) -> bool:
    old, new = (spec.style.get("contrast_limits") for spec in (before, now))
    if old is None or new is None or before.style["colormap"] != now.style["colormap"]:
        return False
    return bool(np.allclose(old, new, rtol=0, atol=_CONTRAST_SLACK * (new[1] - new[0])))


def _range(data: Any, limits: tuple[float, float]) -> tuple[float, float]:
    """Return the reach of the contrast slider."""
    if not isinstance(data, np.ndarray):
        return limits[0], 1.5 * limits[1]
    finite = np.isfinite(data)
    low, high = data.min(where=finite, initial=limits[0]), data.max(where=finite, initial=limits[1])
    return float(low), float(high)
