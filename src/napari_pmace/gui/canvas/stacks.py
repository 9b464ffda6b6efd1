"""Stacks of frames that are fetched only when napari shows them."""

from collections.abc import Callable
from typing import Any

import numpy as np

_BRIGHT_PERCENTILE = 99.99  # of a frame; the few pixels above it may be hot


class LazyFrames:
    """A lazy (J, H, W) float32 stack of counts."""

    dtype = np.dtype(np.float32)
    ndim = 3

    def __init__(self, shape: tuple[int, ...], frame: Callable[[int], np.ndarray]) -> None:
        self.shape = tuple(shape)
        self.size = int(np.prod(shape))
        self._frame = frame

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        chosen = np.arange(len(self))[first]
        frames = [_counts(self._frame(int(index))) for index in chosen.ravel()]
        stack = np.array(frames, self.dtype).reshape(*chosen.shape, *self.shape[1:])
        return stack[(*[slice(None)] * chosen.ndim, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def limits(self) -> tuple[float, float]:
        """Return contrast limits from the middle frame, passing over gaps and hot pixels."""
        frame = self[len(self) // 2]
        # Detectors fill their gaps with the largest number that they can store.
        below_peak = frame[frame < frame.max()]
        high = np.percentile(below_peak, _BRIGHT_PERCENTILE) if below_peak.size else 0
        return 0.0, float(high or frame.max() or 1)


def log_counts(frame: np.ndarray) -> np.ndarray:
    """Return log₁₀(1 + counts), with zero where a pixel is negative or not finite."""
    return np.log10(1 + _counts(frame))


def _counts(frame: np.ndarray) -> np.ndarray:
    return np.maximum(np.nan_to_num(np.asarray(frame, np.float32), posinf=0), 0)
