"""A scene's captions, drawn as an image.

napari's own text takes tens of milliseconds for each letter that it has not met before, and would
freeze the window whenever a caption changes.
"""

import math

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QFont, QImage, QPainter

from napari_pmace.gui.canvas.scene import LayerSpec, Scene

CAPTIONS = "Captions"
AMBER = "#ffb000"
_FONT_SHARE = 0.66  # of a line's height
_LARGEST_FONT_PX = 16
_OVERSAMPLING = 1.5


def caption_texts(scene: Scene, step: int) -> list[str]:
    """Return the captions at a step of the slider."""
    return [caption.texts[min(step, len(caption.texts) - 1)] for caption in scene.captions]


def captions_spec(scene: Scene, step: int, zoom: float, colour: str) -> LayerSpec:
    """Draw the captions for a canvas that shows a unit of length as `zoom` screen pixels."""
    density = zoom * _OVERSAMPLING
    top, left = scene.corner
    height = max(caption.corner[0] for caption in scene.captions) - top
    shape = max(math.ceil(height * density), 8), max(math.ceil(scene.size[1] * density), 8)
    image = QImage(shape[1], shape[0], QImage.Format.Format_RGBA8888)
    clear = QColor(colour)  # so that the letters' edges do not blend towards black
    clear.setAlpha(0)
    image.fill(clear)
    font = QFont()
    font_px = min(_FONT_SHARE * scene.line * zoom, _LARGEST_FONT_PX)
    font.setPixelSize(max(round(font_px * _OVERSAMPLING), 1))
    painter = QPainter(image)
    painter.setFont(font)
    painter.setPen(QColor(colour))
    metrics = painter.fontMetrics()
    for caption, text in zip(scene.captions, caption_texts(scene, step), strict=True):
        width = int(caption.width * density)
        lines = (
            metrics.elidedText(t, Qt.TextElideMode.ElideRight, width) for t in text.split("\n")
        )
        bottom = (caption.corner[0] - top - 0.2 * scene.line) * density
        box = QRectF((caption.corner[1] - left) * density, 0, width, bottom)
        painter.drawText(box, Qt.AlignmentFlag.AlignBottom, "\n".join(lines))
    if scene.warning:
        box = QRectF(0, 0, shape[1], scene.line * density)
        painter.fillRect(box, QColor(AMBER))
        painter.setPen(QColor("black"))
        text = metrics.elidedText(f" {scene.warning}", Qt.TextElideMode.ElideRight, shape[1])
        painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, text)
    painter.end()
    style = {"rgb": True, "interpolation2d": "linear"}
    return LayerSpec(CAPTIONS, "image", _pixels(image), (1 / density,) * 2, style, scene.corner)


def _pixels(image: QImage) -> np.ndarray:
    bits = image.constBits()
    assert bits is not None
    if hasattr(bits, "setsize"):  # PyQt gives a bare pointer, PySide a buffer
        bits.setsize(image.sizeInBytes())
    return np.frombuffer(bits, np.uint8).reshape(image.height(), image.width(), 4).copy()  # type: ignore[call-overload]
