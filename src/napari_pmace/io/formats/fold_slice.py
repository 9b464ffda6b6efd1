"""fold_slice and PtychoShelves: the `_dp` and `_para` pair, and `Niter` results."""

import re
from functools import cached_property

import numpy as np

from napari_pmace.io.formats.base import Format, Positions, pixel_size_or_none
from napari_pmace.io.input_file import InputFile
from napari_pmace.io.raw_stack import Stack
from napari_pmace.model.geometry import StatedGeometry, pixel_pair
from napari_pmace.model.messages import Message, Setting
from napari_pmace.model.probe import Probe


class FoldSliceData(Format):
    """Rows follow +ppY and columns +ppX, as for the APS detectors."""

    name = "fold_slice"

    @classmethod
    def recognises(cls, source: InputFile) -> bool:
        keys = set(source.children())
        return source.kind == "HDF5" and (keys == {"dp"} or {"ppX", "ppY"} <= keys)

    def frames(self) -> Stack | None:
        return self._frames_at("dp")

    def positions(self, frames: Stack | None) -> Positions | None:
        if self.source.first("ppX") is None:
            return None
        self.log.note(
            Message(
                "fold_slice does not store the orientation: took ppY as rows, as for the APS "
                "detectors. For an EMPAD, set ",
                Setting("swap_axes"),
                ".",
            )
        )
        return self._axes_at("ppY", "ppX", 1.0)

    def geometry(self) -> StatedGeometry:
        pixel = self._length_m("dx")
        return StatedGeometry(
            wavelength_m=self._length_m("lambda"), pixel_size_m=(pixel, pixel) if pixel else None
        )

    def positions_file(self) -> str | None:
        path = self.source.path
        if path is None or self.source.first("ppX"):
            return None
        partner = path.with_name(re.sub(r"_dp(?=\.\w+$)", "_para", path.name))
        return str(partner) if partner != path and partner.is_file() else None


class FoldSliceResult(Format):
    """The probe is (H, W, modes, variable modes); positions are (x, y) in pixels."""

    name = "fold_slice result"

    @classmethod
    def recognises(cls, source: InputFile) -> bool:
        return source.kind.startswith("MATLAB") and all(map(source.first, ("probe", "p/dx_spec")))

    def probe(self) -> Probe | None:
        return self.probe_at("probe", self._pixel_m)

    def positions(self, frames: Stack | None) -> Positions | None:
        name = self.source.first("outputs/probe_positions")
        if name is None or self._pixel_m is None:
            return None
        return Positions(self._pairs_at(name)[:, ::-1] * np.array(self._pixel_m), 1.0)

    def geometry(self) -> StatedGeometry:
        stated = StatedGeometry(wavelength_m=self._length_m("p/lambda"))
        return stated.filled_from(self._window_of(self.probe()))

    @cached_property
    def _pixel_m(self) -> tuple[float, float] | None:
        size = pixel_size_or_none(self.source.numbers("p/dx_spec"))
        return None if size is None else pixel_pair(size)
