"""The papers' stacked vectors: one patch, or one set of exit waves, for every position.

A stack is as large as the scan, so arithmetic on stacks computes nothing. `2 * w - v` only notes
the combination, which a back end works out one batch of positions at a time when it is used.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from napari_pmace.physics.arrays import Array


@dataclass(frozen=True, eq=False)
class ImageTerm:
    """What an image x gives at every position: its patches P x or, if `lit`, its waves D P x.

    Between iterations the probe and the positions may be refined. A term follows them, unless it
    is `fixed`: then it keeps the values that it had.
    """

    image: Array
    lit: bool
    fixed: bool = False


class StoredTerm(Protocol):
    """Values for every position, which a back end holds in memory or in a scratch file."""

    shape: tuple[int, ...]

    def read(self, frames: slice) -> Array:
        """Return the (B, H, W) patches, or (B, K, H, W) waves, of these frames."""


Term = ImageTerm | StoredTerm


class Stack:
    """A linear combination of terms."""

    def __init__(self, terms: Mapping[Any, float]) -> None:
        self.terms: dict[Term, float] = {
            term: float(factor) for term, factor in terms.items() if factor
        }

    def __add__(self, other: "Stack") -> "Stack":
        terms = self.terms | other.terms
        return Stack({term: self.terms.get(term, 0) + other.terms.get(term, 0) for term in terms})

    def __sub__(self, other: "Stack") -> "Stack":
        return self + -1 * other

    def __rmul__(self, factor: float) -> "Stack":
        return Stack({term: factor * own for term, own in self.terms.items()})

    @property
    def image_terms(self) -> dict[ImageTerm, float]:
        """The terms that come from images, with their factors."""
        return {term: factor for term, factor in self.terms.items() if isinstance(term, ImageTerm)}

    @property
    def stored_terms(self) -> dict[StoredTerm, float]:
        """The other terms, with their factors."""
        return {term: k for term, k in self.terms.items() if not isinstance(term, ImageTerm)}

    @property
    def image(self) -> Array:
        """The one (rows, columns) image that gives all of `image_terms`."""
        first, *others = (
            term.image if k == 1 else k * term.image for term, k in self.image_terms.items()
        )
        return sum(others, first)


def patches(x: Array) -> Stack:
    """Return P x, the patches of a (rows, columns) image."""
    return Stack({ImageTerm(x, lit=False): 1})


def exit_waves(x: Array) -> Stack:
    """Return D P x, the exit waves of a (rows, columns) image."""
    return Stack({ImageTerm(x, lit=True): 1})
