"""How the files in this folder were made: `python -m tests.io.version_1.make FOLDER`.

They stand for users' files, so they are never made again. A new format version gets a new folder.
"""

import sys
from dataclasses import replace
from pathlib import Path

import napari_pmace as pm
from napari_pmace.io.settings_file import write_settings
from napari_pmace.io.writers.cxi import write_scan
from napari_pmace.model.options import RunOptions
from napari_pmace.model.settings import Settings
from napari_pmace.model.setup import Setup
from napari_pmace.run.reconstruction import Reconstruction

SETTINGS = Settings(
    Setup(zero_frequency="centre", auto_mask=False, drop_bad_frames=False),
    pm.PMACE(alpha=0.4),
    RunOptions(iterations=16, probe_modes=2),
)


def save(result, path):
    """Save with the scan's bare name, as if it had been moved here with its results."""
    scan = replace(result.record.scan, path="scan.cxi", files=("scan.cxi",))
    replace(result, record=replace(result.record, scan=scan)).save(path)


def make(folder):
    write_settings(SETTINGS, folder / "settings.toml")
    made = pm.simulate_scan(pm.Simulation(frame_px=16, frames=9))
    made.info = replace(made.info, truth=None)
    write_scan(made, folder / "scan.cxi")
    scan = pm.load_scan(folder / "scan.cxi", **dict(SETTINGS.setup))
    with Reconstruction(scan, SETTINGS.algorithm, SETTINGS.run) as run:
        list(run.run(13))
        save(run.result(with_state=True), folder / "checkpoint.h5")
        list(run.run(3))
        save(run.result(), folder / "result.h5")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
