"""Which algorithms there are, and which solver runs each."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from napari_pmace.model.algorithms import Algorithm
from napari_pmace.model.errors import InputError

if TYPE_CHECKING:
    from napari_pmace.solvers.base import Solver

S = TypeVar("S", bound="type[Solver[Any]]")

_SOLVERS: "dict[type[Algorithm], type[Solver[Any]]]" = {}


def solves(*algorithms: type[Algorithm]) -> Callable[[S], S]:
    """Register the decorated class as the solver of these algorithms."""

    def register(solver: S) -> S:
        for algorithm in algorithms:
            _SOLVERS[algorithm] = solver
        return solver

    return register


def solver_for(algorithm: Algorithm) -> "type[Solver[Any]]":
    """Return the solver that runs an algorithm."""
    for kind in type(algorithm).__mro__:
        if kind in _SOLVERS:
            return _SOLVERS[kind]
    raise InputError(f"algorithm: expected one such as PMACE(), received {algorithm!r}.")
