"""Drawing no more often than the computation can afford."""

import statistics
from collections import deque
from threading import Event
from time import monotonic

from napari_pmace.parallel.threads import usable_cores

# Drawing takes a core from the solver, or all of them where OpenGL runs in software.
_SHARE_PER_CORE = 0.03
_FEW_CORES = 2
_LONGEST_WAIT_S = 0.5
_FIRST_GUESS_S = 0.05


class Pacer:
    """Gives drawing a fixed share of the time, by its measured cost, and never lets it queue.

    A worker calls `claim` before it makes a picture, and the main thread `release` once that is on
    the screen.
    """

    def __init__(self) -> None:
        self._share = min(0.5, _SHARE_PER_CORE * usable_cores())
        # The median passes over one slow draw, such as the first, which arranges the layers.
        self._costs_s = deque([_FIRST_GUESS_S] * 2, maxlen=3)
        self._claimed_at: float | None = None
        self._due = 0.0
        self._released = Event()

    def claim(self) -> bool:
        """Tell whether to draw now."""
        now = monotonic()
        if self._claimed_at is not None or now < self._due:
            return False
        self._claimed_at = now
        self._released.clear()
        return True

    def give_way(self) -> None:
        """With few cores, wait for the drawing: beside the solver it would stall the window."""
        if usable_cores() <= _FEW_CORES:
            self._released.wait(_LONGEST_WAIT_S)

    def release(self) -> None:
        """Note that what was claimed has been drawn."""
        if self._claimed_at is not None:
            self._costs_s.append(monotonic() - self._claimed_at)
            self._due = self._claimed_at + statistics.median(self._costs_s) / self._share
            self._claimed_at = None
        self._released.set()

    def restart(self) -> None:
        """Let the next claim succeed."""
        self._claimed_at, self._due = None, 0.0
