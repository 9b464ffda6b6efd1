"""Our own results, as a source of probes and of refined positions."""

import numpy as np

from napari_pmace.io.formats.base import Format, Positions, pixel_size_or_none
from napari_pmace.io.input_file import InputFile
from napari_pmace.io.raw_stack import Stack
from napari_pmace.io.units import PIXELS
from napari_pmace.model.probe import Probe


class OwnResult(Format):
    """The paths read here are the same in every version of the result format."""

    name = "napari-pmace result"

    @classmethod
    def recognises(cls, source: InputFile) -> bool:
        return source.attribute("", "napari_pmace_format") is not None

    def probe(self) -> Probe | None:
        return self.probe_at("entry/probe/data", self.source.numbers("entry/pixel_size"))

    def positions(self, frames: Stack | None) -> Positions | None:
        positions_px = self._pairs_at("entry/positions/data")
        pixel_size_m = pixel_size_or_none(self.source.numbers("entry/pixel_size"))
        if pixel_size_m is None:
            return Positions(positions_px, PIXELS)
        return Positions(positions_px * np.array(pixel_size_m), 1.0)
