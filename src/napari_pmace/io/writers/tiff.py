"""Writing amplitude and phase as float32 TIFFs, with the scale that Fiji reads."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_pmace.analysis.views import View
from napari_pmace.io.atomic import atomic_path
from napari_pmace.io.result_file import inputs_of
from napari_pmace.io.writers.hdf5 import PROGRAM
from napari_pmace.model.geometry import PixelSize, pixel_pair
from napari_pmace.model.result import ResultData

_PARTS = ("amplitude", "phase", "probe_amplitude", "probe_phase")


def tiff_paths(path: Path) -> list[Path]:
    """Return the four files that stand for `name.tif`: `name_amplitude.tif` and so on."""
    return [path.with_name(f"{path.stem}_{part}{path.suffix or '.tif'}") for part in _PARTS]


def write_tiffs(result: ResultData, path: Path, shown: View, *, overwrite: bool = False) -> None:
    """Write the object as `shown`, and the probe's modes. None appears unless all were written."""
    corner_px = result.origin_px + shown.offset_px
    probe_corner_px = -(np.array(result.probe.shape[1:]) // 2)
    images = [
        (shown.amplitude, corner_px, shown.amplitude_limits),
        (shown.phase, corner_px, shown.phase_limits),
        (np.abs(result.probe), probe_corner_px, (0, np.abs(result.probe).max())),
        (np.angle(result.probe), probe_corner_px, (-np.pi, np.pi)),
    ]
    inputs = inputs_of(result.record.scan)
    with ExitStack() as files:
        for target, (image, origin_px, limits) in zip(tiff_paths(path), images, strict=True):
            temporary = files.enter_context(atomic_path(target, overwrite=overwrite, inputs=inputs))
            metadata = {
                "yorigin": -float(origin_px[0]),
                "xorigin": -float(origin_px[1]),
                "min": float(limits[0]),
                "max": float(limits[1]),
            }
            _write(temporary, image, result.pixel_size_m, metadata)


def write_stack(
    stack: np.ndarray,
    labels: list[str],
    path: Path,
    pixel_size_m: PixelSize | None,
    *,
    overwrite: bool = False,
) -> None:
    """Write (Z, rows, columns) images, each with a label that Fiji shows."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        _write(temporary, stack, pixel_size_m, {"Labels": labels})


def _write(
    path: Path, image: np.ndarray, pixel_size_m: PixelSize | None, metadata: dict[str, Any]
) -> None:
    unit, per_unit = "pixel", (1.0, 1.0)
    if pixel_size_m is not None:
        row_m, column_m = pixel_pair(pixel_size_m)
        unit, unit_m = ("nm", 1e-9) if row_m < 1e-6 else ("micron", 1e-6)
        per_unit = (unit_m / column_m, unit_m / row_m)
    tifffile.imwrite(
        path,
        image.astype(np.float32, copy=False),
        imagej=True,
        software=PROGRAM,
        resolution=per_unit,
        metadata={"axes": "ZYX"[-image.ndim :], "unit": unit, **metadata},
    )
