"""NeXus NXcxi_ptycho: CXI's groups, with units and with positions for each axis."""

from napari_pmace.io.formats.base import Positions
from napari_pmace.io.formats.cxi import ENTRY, Cxi
from napari_pmace.io.input_file import InputFile
from napari_pmace.io.raw_stack import Stack


class NexusPtycho(Cxi):
    """Rows follow +y and columns +x."""

    name = "NeXus NXcxi_ptycho"

    @classmethod
    def recognises(cls, source: InputFile) -> bool:
        return source.word(f"{ENTRY}/definition") in ("NXcxi_ptycho", "NXptycho")

    def positions(self, frames: Stack | None) -> Positions | None:
        groups = (f"{ENTRY}/data", f"{ENTRY}/sample_1/transformations", "sample_1/transformations")
        group = next((g for g in groups if {"x", "y"} <= set(self.source.children(g))), None)
        if group is None or self.setup.position_columns:
            return super().positions(frames)
        y, x = f"{group}/y", f"{group}/x"
        if self._unit(x, None) is None and (translation := super().positions(frames)) is not None:
            return translation
        return self._axes_at(y, x, 1.0, frames)
