"""A reconstruction that outlives its workers, so that a paused run holds no thread."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_pmace.gui.control.jobs import ITERATION, Job, explain
from napari_pmace.io.atomic import make_folder
from napari_pmace.model.errors import Cancelled, InputError
from napari_pmace.model.progress import Progress
from napari_pmace.model.result import History, ResultData
from napari_pmace.model.scan import Scan, ScanData
from napari_pmace.model.settings import Settings
from napari_pmace.run.checkpoint import Checkpointer, without_state
from napari_pmace.run.reconstruction import Reconstruction
from napari_pmace.run.update import Update

# Half an iteration cannot be resumed exactly, so Stop gives it this long to finish.
_PATIENCE_S = 1.0
_WARM_UP_FRAMES = 4


@dataclass(eq=False)
class Trace:
    """How a run is going. A worker appends, and the main thread reads."""

    errors: list[float] = field(default_factory=list)
    nrmse: list[float] = field(default_factory=list)
    chosen: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, history: History) -> "Trace":
        """Return the trace of a stored history."""
        nrmse = [] if history.nrmse is None else history.nrmse.tolist()
        return cls(history.working_error.tolist(), nrmse)

    def add(self, update: Update) -> None:
        """Take an iteration, in place of any that the solver has gone back on."""
        self.errors[update.iteration - 1 :] = [update.working_error]
        if update.nrmse is not None:
            self.nrmse[update.iteration - 1 :] = [update.nrmse]


@dataclass(frozen=True, eq=False)
class Leg:
    """What one worker is to do."""

    settings: Settings  # whose iterations are those of the whole run
    checkpoint: Path
    checkpoint_every_s: float
    iterated: Callable[[Job, Update, Reconstruction], None]
    warn: Callable[[str], None]


class LiveRun:
    """Takes a reconstruction forward, one worker at a time."""

    def __init__(self, begin: Callable[[Progress], Reconstruction], settings: Settings) -> None:
        self.pause_requested = False
        self.checkpointed = False  # it has run long enough to be saved with its state
        self._begin = begin
        self._settings = settings
        self._run: Reconstruction | None = None
        self._job: Job | None = None
        self._iterating = False
        self._closed = False
        self._lock = threading.Lock()

    def advance(self, job: Job, leg: Leg) -> ResultData:
        """In a worker: iterate until the end, Pause or Stop, and return the result so far."""
        with self._lock:
            self._job = job
        try:
            return self._advance(job, leg)
        finally:
            with self._lock:
                self._job, self._iterating = None, False
            if self._closed:
                self.close()

    def close(self) -> None:
        """Free the solver's threads and state, now or when the worker has done with them."""
        with self._lock:
            self._closed = True
            if self._job is None and self._run is not None:
                self._run.close()
                self._run = None

    def _advance(self, job: Job, leg: Leg) -> ResultData:
        if self._run is None:
            self._run = self._begin(self._progress)
        run, planned = self._run, leg.settings.run.iterations
        if leg.settings != self._settings:
            run.retune(leg.settings.algorithm, leg.settings.run)
            self._settings = leg.settings
        saver = Checkpointer(leg.checkpoint, leg.checkpoint_every_s, overwrite=True)
        self._iterating = True
        self._safely(leg, lambda: make_folder(leg.checkpoint.parent))
        try:
            for update in run.run(max(planned - run.iteration, 0)):
                job.status = (ITERATION, update.iteration, planned)
                if job.cancelled or self.pause_requested or update.iteration == planned:
                    break
                leg.iterated(job, update, run)
                self.checkpointed |= self._safely(leg, lambda: saver.save_if_due(run))
        except Cancelled:
            pass
        except Exception as error:
            if not run.iteration:
                raise
            leg.warn(f"The run broke off, and keeps what it had reached. {explain(error)}")
        if not run.iteration:
            raise Cancelled
        self._job = Job(job.label, job.post)  # the result must be made, cancelled or not
        result = run.result(with_state=self.checkpointed and run.stop_reason == "stopped")
        self._safely(leg, lambda: saver.write(result))
        return without_state(result)

    def _progress(self, task: str, done: int, total: int) -> None:
        assert self._job is not None
        if not self._iterating:
            self._job.progress(task, done, total)
        elif self._job.seconds_cancelled > _PATIENCE_S:
            raise Cancelled

    @staticmethod
    def _safely(leg: Leg, save: Callable[[], object]) -> bool:
        try:
            return bool(save())
        except InputError as error:
            leg.warn(f"No checkpoint was saved, so export this run soon. {error}")
            return False


def warm_up(job: Job, scan: ScanData, settings: Settings) -> None:
    """Run a few frames, so that Run need not wait for kernels to be compiled or loaded."""
    few = slice(_WARM_UP_FRAMES)
    settings = replace(settings, run=settings.run._replace(iterations=2, threads=1))
    with suppress(Exception):  # whatever is wrong, the real run will say so
        part = Scan(scan.frames[few], scan.positions_px[few], scan.mask, scan.probe)
        with Reconstruction(part, settings.algorithm, settings.run, progress=job.progress) as run:
            for _ in run.run(settings.run.iterations):
                pass
            run.result()
