"""F: the way from the sample to the detector."""

import numpy as np

from napari_pmace.physics.arrays import Array, fft2


class FarField:
    """The orthonormal Fourier transform.

    Its fields keep zero frequency in the corner, because it is cheaper to reorder a frame once than
    a field twice in every iteration.
    """

    def forward(self, waves: Array) -> Array:
        """Return the fields at the detector of (..., H, W) exit waves."""
        return fft2(waves)

    def adjoint(self, fields: Array) -> Array:
        """Return the exit waves of (..., H, W) fields. This is also the inverse."""
        return fft2(fields, inverse=True)

    def in_field_order(self, frames: np.ndarray) -> np.ndarray:
        """Put the pixels of (..., H, W) centred frames or masks in the order of a field's."""
        return np.fft.ifftshift(frames, axes=(-2, -1))

    def in_frame_order(self, counts: np.ndarray) -> np.ndarray:
        """Undo `in_field_order`."""
        return np.fft.fftshift(counts, axes=(-2, -1))
