"""Decisions that all ranks of an MPI job must share, or else one would wait for ever."""

from collections.abc import Callable
from typing import TypeVar

from napari_pmace.model.errors import InputError
from napari_pmace.parallel.communicator import Communicator

T = TypeVar("T")


class AgreedError(InputError):
    """An error that every rank raises at the same point, so that the job can go on."""


def by_first_rank(communicator: Communicator, action: Callable[[], T]) -> T:
    """Let the first rank act alone. All ranks get its small answer, or its `InputError`."""
    if communicator.size == 1:
        return action()
    outcome: T | AgreedError | None = None
    if communicator.rank == 0:
        try:
            outcome = action()
        except InputError as error:
            outcome = AgreedError(error.message)
    first: T | AgreedError = communicator.allgather(outcome)[0]  # type: ignore[assignment]
    if isinstance(first, AgreedError):
        raise first
    return first


def by_any_rank(communicator: Communicator, condition: bool) -> bool:
    """Tell every rank whether the condition holds on any."""
    return any(communicator.allgather(condition))
