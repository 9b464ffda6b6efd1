"""Which pixels of the detector the prepared frames hold."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class DetectorCrop:
    """The part of the detector that is kept. It may reach past the detector's edge."""

    detector_shape: tuple[int, int]
    is_corner_order: bool  # the frames are stored with zero frequency at [0, 0]
    corner: tuple[int, int]  # its first pixel, on the detector in centred order
    shape: tuple[int, int]  # after binning
    binning: int

    @property
    def unbinned_shape(self) -> tuple[int, int]:
        """The crop's size in detector pixels."""
        return self.shape[0] * self.binning, self.shape[1] * self.binning

    @property
    def centre_px(self) -> tuple[int, int]:
        """The detector's pixel that becomes zero frequency, in centred order."""
        row, column = np.add(self.corner, middle_of(self.shape, self.binning)).tolist()
        return row, column

    @property
    def offset_px(self) -> np.ndarray:
        """From the detector's middle to the crop's, in detector pixels."""
        return np.subtract(self.centre_px, np.floor_divide(self.detector_shape, 2))

    @property
    def keeps_everything(self) -> bool:
        """Whether the frames stay as they are, but for their order."""
        return self.shape == self.detector_shape and self.corner == (0, 0)

    @property
    def area(self) -> tuple[slice, slice]:
        """What has to be read of each stored frame."""
        return (slice(None), slice(None)) if self.is_corner_order else self.on_detector()

    def cut(self, images: np.ndarray, fill: float = 0) -> np.ndarray:
        """Turn `area` of (..., H, W) stored images into the crop, not yet binned."""
        rows, columns = self.on_detector()
        if self.is_corner_order:
            images = np.fft.fftshift(images, axes=(-2, -1))[..., rows, columns]
        if images.shape[-2:] == self.unbinned_shape:
            return images
        crop = np.full(images.shape[:-2] + self.unbinned_shape, fill, images.dtype)
        top, left = rows.start - self.corner[0], columns.start - self.corner[1]
        crop[..., top : top + images.shape[-2], left : left + images.shape[-1]] = images
        return crop

    def bin(self, images: np.ndarray) -> np.ndarray:
        """Sum (..., h, w) images over squares; a mask is True if any pixel of the square is."""
        if self.binning == 1:
            return images
        step = self.binning
        rows = images[..., ::step, :].copy()
        for start in range(1, step):
            rows += images[..., start::step, :]
        binned = rows[..., ::step].copy()
        for start in range(1, step):
            binned += rows[..., start::step]
        return binned

    def prepared_mask(self, stored: np.ndarray) -> np.ndarray:
        """Turn a mask of the stored frames into one of the prepared frames."""
        return self.bin(self.cut(stored[self.area]))

    def stored_mask(self, prepared: np.ndarray) -> np.ndarray:
        """Return the pixels of the stored frames that a mask of the prepared frames covers."""
        stored = np.zeros(self.detector_shape, bool)
        numbers = self.cut(np.arange(stored.size).reshape(stored.shape)[self.area], fill=-1)
        covered = numbers[prepared.repeat(self.binning, 0).repeat(self.binning, 1)]
        stored.flat[covered[covered >= 0]] = True
        return stored

    def on_detector(self) -> tuple[slice, slice]:
        """Return the part of the crop that lies on the detector, in centred order."""
        rows, columns = (
            slice(max(start, 0), min(start + size, limit))
            for start, size, limit in zip(
                self.corner, self.unbinned_shape, self.detector_shape, strict=True
            )
        )
        return rows, columns


def middle_of(shape: tuple[int, int], binning: int) -> np.ndarray:
    """Return the detector pixel of a crop that becomes the binned frames' zero frequency."""
    return np.floor_divide(shape, 2) * binning + (binning - 1) // 2
