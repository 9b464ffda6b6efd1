"""Moving an object to and from the plane in which the pass holds it."""

import numpy as np

from napari_pmace.backends.fused.kernels import whole_images
from napari_pmace.backends.fused.kernels.layout import Plane, aligned_empty, padded
from napari_pmace.backends.fused.kernels.simd import LANES
from napari_pmace.parallel.threads import Workers


def plane_shape(object_shape: tuple[int, int]) -> tuple[int, int, int]:
    """Return the shape of an object's plane. A window's last vector may overhang the object."""
    rows, columns = object_shape
    # An odd number of vectors to a row spreads a column over the cache's sets.
    return columns, 2, (padded(rows) + LANES) | LANES


class Planes:
    """Converts objects of one shape. It remembers the latest, which the next pass starts from."""

    def __init__(self, object_shape: tuple[int, int], workers: Workers) -> None:
        self._object_shape, self._workers = object_shape, workers
        self._latest: tuple[np.ndarray, Plane] | None = None

    def of(self, image: np.ndarray) -> Plane:
        """Return the plane of a complex (rows, columns) object. It must not be changed."""
        if self._latest is None or self._latest[0] is not image:
            self._latest = image, self.new(image)
        return self._latest[1]

    def new(self, image: np.ndarray) -> Plane:
        """Return a plane of an object that the caller may change."""
        if image.shape != self._object_shape:  # the kernels check no bounds
            raise ValueError(f"expected an object of shape {self._object_shape}, not {image.shape}")
        plane = aligned_empty(plane_shape(self._object_shape))
        image = np.require(image, np.complex64, ("C", "W"))
        self._workers.in_bands(whole_images.fill_plane, *self._object_shape[::-1], image, plane)
        return plane

    def image(self, plane: Plane) -> np.ndarray:
        """Return a complex64 (rows, columns) copy of a plane."""
        image = np.empty(self._object_shape, np.complex64)
        self._workers.in_bands(whole_images.fill_image, *self._object_shape, plane, image)
        return image

    def adopt(self, plane: Plane) -> np.ndarray:
        """Return the object of a plane that will change no more, and remember the two."""
        self._latest = self.image(plane), plane
        return self._latest[0]
