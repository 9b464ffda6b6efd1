"""What the open viewer costs a run: its time, the longest stall, and the wait for a first image.

    xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/viewer.py [SCAN]

Runs with and without the viewer alternate, and the median of their ratios is given. Every run with
the viewer starts from the view of the scan, and is timed from the click on Run until its result is
listed. Stalls are counted until that result is on the screen.
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

import napari
import numpy as np
from napari.settings import get_settings
from qtpy.QtCore import QEventLoop, Qt, QTimer
from qtpy.QtWidgets import QApplication

import napari_pmace as pm
from napari_pmace.gui.app import begin
from napari_pmace.gui.workspace import workspace_of

BEAT_MS = 10


def wait_until(condition):
    """Run the event loop, and return the longest gap between its beats, in seconds."""
    loop, beats = QEventLoop(), [time.perf_counter()]

    def beat():
        beats.append(time.perf_counter())
        if condition():
            loop.quit()

    timer = QTimer()
    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(beat)
    timer.start(BEAT_MS)
    loop.exec()
    timer.stop()
    return np.diff(beats).max()


def settle(workspace):
    stall = wait_until(lambda: not (workspace.state.tasks.active or workspace.display.stage.busy))
    if workspace.state.error:
        raise SystemExit(workspace.state.error)
    return stall


def with_viewer(workspace, run_button):
    workspace.display.show_scan()
    workspace.run_control.release()
    settle(workspace)
    rested = time.perf_counter() + 0.3
    wait_until(lambda: time.perf_counter() > rested)
    images, ends = [], []

    def drawn():
        images.append(time.perf_counter())

    def changed():
        if workspace.state.selected is not None:
            ends.append(time.perf_counter())

    def click():
        run_button.click()
        workspace.state.changed.connect(changed)

    workspace.display.stage.drawn.connect(drawn)
    start = time.perf_counter()
    QTimer.singleShot(0, click)
    stall = max(wait_until(lambda: ends or workspace.state.error), settle(workspace))
    workspace.display.stage.drawn.disconnect(drawn)
    workspace.state.changed.disconnect(changed)
    return ends[0] - start, stall, images[0] - start, len(images)


def without_viewer(scan, iterations):
    start = time.perf_counter()
    pm.reconstruct(scan, iterations=iterations)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", nargs="?", type=Path, help="left out, the sample scan")
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()

    get_settings(path=None)  # napari as it comes, whatever the user has set
    viewer = napari.Viewer()
    screen = QApplication.primaryScreen().size()
    viewer.window.set_geometry(0, 0, screen.width(), screen.height())
    workspace = workspace_of(viewer)
    begin(workspace, arguments.scan, run=False, sample=True)
    wait_until(lambda: workspace.state.scan or workspace.state.error)
    settle(workspace)
    workspace.state.options.update([("iterations", arguments.iterations)])
    run_button = viewer.window.dock_widgets["Reconstruct (napari-pmace)"].run
    print(f"{workspace.state.scan}, {arguments.iterations} iterations, {os.cpu_count()} cores")
    print("without (s)  with (s)  ratio  stall (ms)  first image (s)  images")
    rows = []
    for _ in range(arguments.repeats):
        seconds, stall, first, images = with_viewer(workspace, run_button)
        alone = without_viewer(workspace.state.scan, arguments.iterations)
        rows.append((alone, seconds, seconds / alone, 1e3 * stall, first, images))
        print("{:11.2f} {:9.2f} {:6.2f} {:11.0f} {:16.2f} {:7d}".format(*rows[-1]))
    _, _, ratios, stalls, firsts, _ = zip(*rows, strict=True)
    print(
        f"Median ratio {statistics.median(ratios):.2f}, longest stall {max(stalls):.0f} ms, "
        f"slowest first image {max(firsts):.2f} s"
    )
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["NAPARI_PMACE_HOME"] = home
        main()
