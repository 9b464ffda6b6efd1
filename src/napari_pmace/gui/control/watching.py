"""Reconstructing each scan that arrives in a folder."""

from functools import partial
from pathlib import Path

from qtpy.QtCore import QObject, QTimer

from napari_pmace.gui.control.display import Display
from napari_pmace.gui.control.draft import Draft
from napari_pmace.gui.control.jobs import ITERATION, Job
from napari_pmace.gui.control.live import Trace
from napari_pmace.gui.control.loading import Loader
from napari_pmace.gui.control.results import Results
from napari_pmace.gui.control.state import Run, State
from napari_pmace.io.result_file import load_result
from napari_pmace.model.parameters import Parameters, parameter
from napari_pmace.model.result import ResultData
from napari_pmace.model.scan import ScanData
from napari_pmace.run.update import Update
from napari_pmace.workflows import job as unattended
from napari_pmace.workflows.batch import Batch, Outcome
from napari_pmace.workflows.observer import Observer
from napari_pmace.workflows.watch import DEFAULT_SETTLE_S, FolderWatcher

_POLL_MS = 500
_LISTED_RUNS = 5  # the rest are on disk, and a night of them would fill the memory


class Watch(Parameters):
    """Where scans arrive, and where their results go."""

    scans_folder: Path | None = parameter(None, "Scans arrive in", "The folder to watch.")
    results_folder: Path | None = parameter(
        None, "Results go to", "Left out, they go to the folder 'results' among the scans."
    )
    pattern: str = parameter("*", "Names", "Only names that match this wildcard count.")
    existing: bool = parameter(
        True, "Include those there", "Begin with the scans that have no result yet."
    )
    pass_probe: bool = parameter(
        False, "Pass the probe on", "Start each scan from the probe of the one before."
    )
    settle_s: float = parameter(
        DEFAULT_SETTLE_S, "Wait (s)", "A scan is complete once it has stood still this long.", ge=0
    )


class _LiveObserver(Observer):
    """Shows an unattended run as it goes. It is called in the worker."""

    def __init__(self, state: State, display: Display) -> None:
        super().__init__()
        self.job: Job
        self.trace = Trace()
        self._state = state
        self._display = display
        self._scan: ScanData | None = None

    def loaded(self, scan: ScanData) -> None:
        self._scan = scan
        self.job.post(partial(self._state.warn_live, scan.info.warnings))

    def progress(self, task: str, done: int, total: int) -> None:
        self.job.progress(task, done, total)

    def iterated(self, update: Update, planned: int) -> None:
        assert self._scan is not None
        self.stop_requested = self.job.cancelled
        self.job.status = (ITERATION, update.iteration, planned)
        self.trace.add(update)
        self._display.offer(self.job, update, self._scan.pixel_size_m)

    def process(self, batch: Batch, scan: Path, job: Job) -> tuple[Outcome, ResultData | None]:
        """Process one scan, and return what became of it."""
        self.job, self.stop_requested = job, False
        try:
            outcome = batch.process(scan)
        finally:
            self._scan = None
        fresh = outcome.output is not None and outcome.status != "skipped"
        return outcome, load_result(outcome.output) if fresh and outcome.output else None


class Watcher(QObject):
    """Polls a folder in small jobs, and runs each scan as the main job when that is free."""

    def __init__(self, state: State, loader: Loader, results: Results, display: Display) -> None:
        super().__init__()
        self.draft = Draft(Watch)
        self.log: list[str] = []
        self.failures = 0
        self._state = state
        self._loader = loader
        self._results = results
        self._display = display
        self._observer = _LiveObserver(state, display)
        self._folder: FolderWatcher | None = None
        self._batch: Batch | None = None
        self._queue: list[Path] = []
        self._listed: list[Run] = []
        self._job: Job | None = None
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._poll)

    @property
    def active(self) -> bool:
        """Whether a folder is being watched."""
        return self._folder is not None

    @property
    def status(self) -> str:
        """Say what is being watched, and what has not been taken yet."""
        if self._folder is None:
            return ""
        waiting = [f"{path.name} waits: {why}." for path, why in dict(self._folder.waiting).items()]
        failed = [f"{self.failures} failed."] if self.failures else []
        queued = f"Watching {self._folder.folder}: {len(self._queue)} in the queue."
        return " ".join([queued, *failed, *waiting])

    def start(self) -> None:
        """Watch with the settings that the forms hold now."""
        watch, settings = self.draft.value(), self._state.settings()
        assert watch.scans_folder is not None
        self._folder = FolderWatcher(
            watch.scans_folder,
            pattern=watch.pattern,
            settle_s=watch.settle_s,
            existing=watch.existing,
            setup=settings.setup,
        )
        destination = watch.results_folder or watch.scans_folder / "results"
        job = unattended.Job(settings, pass_probe=watch.pass_probe)
        self._batch = Batch(destination, job, self._observer)
        self.log, self.failures = [], 0
        self._state.remember()
        self._state.say(f"Each new scan is reconstructed into {destination}.")
        self._timer.start(0)

    def stop(self) -> None:
        """Stop watching. A scan in progress is saved, and is resumed by the next watch."""
        self._timer.stop()
        self._folder, self._batch, self._queue = None, None, []
        if self._job is not None:
            self._job.cancel()
        self._state.changed.emit()

    def _poll(self) -> None:
        folder, before = self._folder, self.status
        if folder is None:
            return

        def found(scans: list[Path]) -> None:
            if folder is self._folder:
                self._queue += [scan for scan in scans if scan not in self._queue]
                self._take_next()
                if self.status != before:
                    self._state.changed.emit()

        def ended() -> None:
            if self.active:
                self._timer.start(_POLL_MS)

        self._state.jobs.aside("Watching", lambda _: folder.poll(), found, ended)

    def _take_next(self) -> None:
        state = self._state
        if not self._queue or self._batch is None or state.jobs.main is not None:
            return
        scan = self._queue.pop(0)
        # The Load dock must not describe one scan while the canvas shows another.
        self._loader.release()
        state.source = None
        state.trace = self._observer.trace = Trace()
        self._display.expect_live()
        work = partial(self._observer.process, self._batch, scan)
        state.jobs.start(
            f"Reconstructing {scan.name}", work, self._take, self._ended, announced=True
        )
        self._job = state.jobs.main

    def _take(self, processed: tuple[Outcome, ResultData | None]) -> None:
        outcome, result = processed
        self.log.append(f"{outcome.scan.name}: {outcome.status}, {outcome.detail}")
        if outcome.status == "failed":
            self.failures += 1
            self._state.fail(f"{outcome.scan.name} failed, and the watch goes on. {outcome.detail}")
        if result is not None:
            self._listed.append(self._state.add_run(result, file=outcome.output))
            old, self._listed = self._listed[:-_LISTED_RUNS], self._listed[-_LISTED_RUNS:]
            self._results.discard([run for run in old if run.file and run in self._state.runs])

    def _ended(self) -> None:
        state, job, self._job = self._state, self._job, None
        state.trace, state.live_warnings = None, ()
        if job is not None and job.cancelled and self.active:
            self.stop()
            # Later, or the message of whatever took its place would hide this one.
            QTimer.singleShot(0, partial(state.say, "The watch has stopped."))
        state.selected = state.selected or next(reversed(state.runs), None)
        self._display.show_result()
