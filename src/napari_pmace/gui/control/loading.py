"""Getting a scan in: from a file or the simulator, again whenever its set-up changes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_pmace.analysis.modelled_frames import check_same_scan
from napari_pmace.gui.canvas.scan_scenes import raw_scene, scan_scene
from napari_pmace.gui.canvas.scene import Scene
from napari_pmace.gui.canvas.stacks import log_counts
from napari_pmace.gui.control.display import Display
from napari_pmace.gui.control.state import Run, State
from napari_pmace.gui.control.tasks import Task
from napari_pmace.io.browse import RawFrames, describe, open_frames
from napari_pmace.io.load import read_scan
from napari_pmace.io.settings_file import DEFAULT_SETTINGS
from napari_pmace.io.single_images import read_image
from napari_pmace.io.writers.cxi import write_scan
from napari_pmace.model.errors import InputError
from napari_pmace.model.scan import ScanData
from napari_pmace.model.setup import Setup
from napari_pmace.model.simulation import Simulation
from napari_pmace.parallel.budget import Budget
from napari_pmace.prepare.summary import summarise
from napari_pmace.run.checkpoint import scan_of
from napari_pmace.simulate.scene import simulate_scan
from napari_pmace.workflows.file_patterns import file_of, for_scan

_WINDOW = ("zero_frequency", "centre_px", "crop_px", "binning")
_PREVIEW_FRAMES = 32  # their mean shows the beam, and is quick to take from a scratch file
_LARGE_BYTES = 500 * 10**6  # frames this large are let go before the next scan is read


@dataclass(frozen=True, eq=False)
class Overview:
    """What the Load dock says of a file."""

    path: Path | None = None
    rows: list[tuple[str, str]] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    preview: np.ndarray | None = None  # (H, W), the mean prepared frame on a log scale
    mask: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Loaded:
    """A scan, with all that is shown of it."""

    scan: ScanData
    overview: Overview
    scene: Scene

    @classmethod
    def of(cls, scan: ScanData) -> "Loaded":
        """Look at a scan. This belongs in a worker."""
        some = scan.frames[:: -(-len(scan.frames) // _PREVIEW_FRAMES)]
        preview = log_counts(np.where(scan.mask, 0, some).mean(axis=0))
        info = scan.info
        overview = Overview(Path(info.path), summarise(scan), info.notes, preview, scan.mask)
        return cls(scan, overview, scan_scene(scan))


class Loader(QObject):
    """Keeps the loaded scan true to the chosen file and the set-up."""

    released = Signal()  # the scan has gone
    loaded = Signal()

    def __init__(self, state: State, display: Display) -> None:
        super().__init__()
        self.overview = Overview()
        self.settings_file: Path | None = None  # whose set-up goes on to each new scan
        self.object_image: Path | None = None  # of the loaded simulation
        self._state = state
        self._display = display
        self._tried: Setup | None = None
        self._raw: RawFrames | None = None
        state.setup.settled.connect(self.apply_setup)

    @property
    def path(self) -> Path | None:
        """The chosen scan's file or folder."""
        return self._state.source if isinstance(self._state.source, Path) else None

    @property
    def out_of_date(self) -> bool:
        """Whether the form holds a set-up that has not been applied to the chosen file."""
        setup = self._state.setup
        return self.path is not None and (bool(setup.problem()) or setup.value() != self._tried)

    def open(
        self, path: Path, companions: dict[str, Path] | None = None, message: str = ""
    ) -> None:
        """Load a scan. The set-up of another is dropped, unless a settings file gave it."""
        state = self._state
        state.preferences.folder = file_of(path).parent
        state.remember()
        another = self.path is not None and file_of(path) != file_of(self.path)
        if another and self.settings_file is None:
            if state.setup.changed_among(state.setup.fields):
                message += " The set-up was reset for this scan. “Last set-up” brings it back."
            state.setup.update(Setup())
        state.setup.update((companions or {}).items())
        state.source = path
        self.reload(message.strip())

    def apply_setup(self) -> None:
        """Load the scan again if its set-up has changed."""
        if self.out_of_date and not self._state.setup.problem():
            self.reload(self._drop_misplaced_mask())
        self._state.changed.emit()

    def reload(self, message: str = "") -> None:
        """Load the chosen scan, in place of whatever is being done."""
        self._state.tasks.when_idle(partial(self._read, message))

    def simulate(self, simulation: Simulation, image: Path | None = None) -> None:
        """Simulate a scan, of a built-in object or of an image."""

        def work(task: Task) -> Loaded:
            pixels = None if image is None else read_image(image)
            return Loaded.of(simulate_scan(simulation, pixels, progress=task.progress))

        def start() -> None:
            self.use_simulation(simulation, image)
            self._state.tasks.start("Simulating", work, self.take)

        self._state.tasks.when_idle(start)

    def use_simulation(self, simulation: Simulation, image: Path | None = None) -> None:
        """Make way for a simulated scan, which no set-up applies to."""
        self.release()
        self._state.source, self.object_image, self.settings_file = simulation, image, None
        self._state.setup.update(Setup())
        self._state.simulation.update(simulation)
        self._state.say()

    def save_simulation(self, path: Path) -> None:
        """Write the simulated scan over any file of that name, and go on with that file."""
        scan = self._state.scan
        assert scan is not None
        self._state.tasks.start(
            f"Saving {path.name}",
            lambda _: write_scan(scan, path, overwrite=True),
            lambda _: self.open(path, message=f"Saved {path}."),
        )

    def has_scan_of(self, run: Run) -> bool:
        """Tell whether the loaded scan is the one that a run was made from."""
        scan, made_from = self._state.scan, run.result.record.scan
        if scan is None:
            return False
        if not made_from.path:  # two simulations differ in nothing that a result records
            return scan.info.truth is made_from.truth is not None
        try:
            check_same_scan(scan, run.result)
        except InputError:
            return False
        return scan.info.setup == made_from.setup

    def with_scan_of(self, run: Run, action: Callable[[], object]) -> None:
        """Act once a run's scan is loaded."""
        if self.has_scan_of(run):
            action()
            return
        if not run.result.record.scan.path:
            self._state.fail("This run's scan was never saved to a file, and is no longer loaded.")
            return
        # The user may have opened the scan in its new place.
        moved = self.path if self.path and file_of(self.path).name == run.scan_name else None
        near = run.file.parent if run.file else None

        def work(task: Task) -> Loaded:
            lost = not file_of(run.result.record.scan.path).exists()
            place = moved if lost else None
            return Loaded.of(
                scan_of(run.result, scan_path=place, near=near, progress=task.progress)
            )

        def done(loaded: Loaded) -> None:
            self.release()
            self._tried, self.settings_file = loaded.scan.info.setup, None
            self._state.source = Path(loaded.scan.info.path)
            self._state.setup.update(self._tried)
            self.take(loaded)
            self._state.selected = run
            action()

        self._state.tasks.start(f"Loading {run.scan_name}", work, done)

    def take(self, loaded: Loaded) -> None:
        """Make a scan the loaded one, and show it."""
        self._state.scan, self.overview = loaded.scan, loaded.overview
        self._display.stage.retire()
        self._display.present(loaded.scene)
        self.loaded.emit()
        self._state.changed.emit()

    def release(self) -> None:
        """Let go of the scan and its files."""
        state = self._state
        if self._raw is not None or (state.scan and state.scan.frames.nbytes > _LARGE_BYTES):
            self._display.clear()  # its layers would hold it while the next is read
        self.close_raw()
        state.scan, state.selected, self.overview = None, None, Overview()
        state.view.update([("region", None)])
        self.released.emit()

    def show_raw(self) -> None:
        """Browse the frames as they are stored."""
        path, setup, raw = self.path, self._tried, self._raw
        assert path is not None and setup is not None

        def work(_: Task) -> tuple[RawFrames, Scene]:
            frames = raw or open_frames(
                path, for_scan(replace(DEFAULT_SETTINGS, setup=setup), path).setup
            )
            return frames, raw_scene(frames)

        def done(opened: tuple[RawFrames, Scene]) -> None:
            self._raw = opened[0]
            self._display.present(opened[1])

        self._state.tasks.start("Opening the raw frames", work, done)

    def close_raw(self) -> None:
        """Let go of the file whose raw frames were browsed."""
        if self._raw is not None:
            self._raw.close()
            self._raw = None

    def _drop_misplaced_mask(self) -> str:
        """Leave out a mask that was painted on frames that were cut in another way, and say so."""
        old, new = self._tried, self._state.setup.value()
        if old is None or new.prepared_mask is None or new.prepared_mask != old.prepared_mask:
            return ""
        if all(getattr(old, name) == getattr(new, name) for name in _WINDOW):
            return ""
        self._state.setup.update([("prepared_mask", None)])
        return f"The painted mask no longer fits, and was left out. It is in {old.prepared_mask}."

    def _read(self, message: str) -> None:
        state, path = self._state, self.path
        if path is None:
            return
        before = self.overview
        self.release()
        if problem := state.setup.problem() or state.options.problem():
            self._tried = None
            state.fail(problem)
            return
        if before.path == path:  # or the form that is being edited would jump up and down
            self.overview = before
        settings = replace(DEFAULT_SETTINGS, setup=state.setup.value(), run=state.options.value())
        self._tried = settings.setup
        state.say(message)

        def work(task: Task) -> Loaded:
            setup, budget = for_scan(settings, path).setup, Budget.of(settings.run)
            try:
                return Loaded.of(read_scan(path, setup, budget=budget, progress=task.progress))
            except InputError:
                with suppress(InputError):  # what the file does hold helps to mend the set-up
                    overview = Overview(path, describe(path, setup))
                    task.post(lambda: setattr(self, "overview", overview))
                raise

        def ended() -> None:
            if self.overview is before:
                self.overview = Overview()
            if state.scan is None and state.error:
                self._display.clear()  # or the last scan would pass for this one

        state.tasks.start(f"Loading {file_of(path).name}", work, self.take, ended)
