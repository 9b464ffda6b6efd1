"""The detector, which counts the intensity of a field and loses its phase."""

from array_api_compat import array_namespace

from napari_pmace.physics.arrays import Array
from napari_pmace.physics.probe import intensity


class Detector:
    """An ideal detector. It is the one part of the model that is not linear."""

    def forward(self, fields: Array) -> Array:
        """Return the (B, H, W) counts of (B, K, H, W) incoherent fields."""
        return intensity(fields)

    def amplitudes(self, fields: Array) -> Array:
        """Return the root of `forward`, which for one mode takes neither a square nor a root."""
        xp = array_namespace(fields)
        return xp.abs(fields[:, 0, ...]) if fields.shape[1] == 1 else xp.sqrt(self.forward(fields))

    def adjoint(self, factors: Array, fields: Array) -> Array:
        """Apply the adjoint of half the derivative of `forward` at `fields` to (B, H, W) factors.

        This scales every mode of a pixel by that pixel's factor.
        """
        return fields * factors[:, None, ...]
