"""Memory and time for each frame as a scan grows, in memory and under a budget. Linux only.

Run: python benchmarks/memory.py. It needs 9 GB of memory and 12 GB of scratch space.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import psutil
from peak_memory import peak_bytes

import napari_pmace as pm
from napari_pmace.simulate.scene import SAMPLES

SIDE, STEP_PX, ITERATIONS = 256, 28, 9
RUNS = [(1_000, []), (10_000, []), (1_000, []), (10_000, ["--memory", "2"])]


def write_raster(path, count):
    """Scan a periodic object, so that few frames need computing."""
    tile = pm.simulate_scan(SAMPLES["paper-noisy"]).info.truth
    period = 8 * STEP_PX
    image = np.tile(tile.object[:period, :period], (3, 3))
    windows = np.lib.stride_tricks.sliding_window_view(image, (SIDE, SIDE))
    waves = windows[:period:STEP_PX, :period:STEP_PX] * tile.probe
    expected = np.fft.fftshift(np.abs(np.fft.fft2(waves, norm="ortho")) ** 2, axes=(2, 3))
    frames = np.random.default_rng(0).poisson(expected).astype(np.uint32)
    places = np.column_stack(np.divmod(np.arange(count), round(count**0.5)))
    with h5py.File(path, "w") as file:
        file["probe"], file["positions"] = tile.probe, places * STEP_PX
        file["positions"].attrs["units"] = "px"
        stack = file.create_dataset("frames", (count, SIDE, SIDE), np.uint32)
        for index, (row, column) in enumerate(places % 8):
            stack[index] = frames[row, column]


def reconstruct(path, output, options):
    """Run the real command, and return its result and its peak resident bytes."""
    words = ["reconstruct", path, "-o", output, "--fixed-probe", "--iterations", str(ITERATIONS)]
    command = [sys.executable, "-m", "napari_pmace", *words, "--overwrite", *options]
    job = psutil.Popen(command, stdout=subprocess.DEVNULL)
    peak = 0
    while job.poll() is None:
        peak = max(peak, peak_bytes(job.pid))
        psutil.wait_procs([job], timeout=0.05)
    return pm.load_result(output), peak


def main():
    print("| Frames | Options | Peak GB | µs for each frame | Data error |\n" + "|---" * 5 + "|")
    peaks, objects = {}, []
    with tempfile.TemporaryDirectory() as folder:
        for count in {count for count, _ in RUNS}:
            write_raster(Path(folder, f"{count}.h5"), count)
        for number, (count, options) in enumerate(RUNS):
            paths = Path(folder, f"{count}.h5"), Path(folder, f"result{number}.h5")
            result, peak = reconstruct(*paths, options)
            each_us = 1e6 * np.median(np.diff(result.record.history.seconds)) / count
            cells = count, " ".join(options), f"{peak / 1e9:.2f}", f"{each_us:.0f}"
            print("| {} | {} | {} | {} |".format(*cells), f"{result.data_error:.5f} |", flush=True)
            peaks.setdefault(count, peak)
            objects.append(result.object)
    slope = (peaks[10_000] - peaks[1_000]) / (9_000 * SIDE**2)
    base = peaks[1_000] - slope * 1_000 * SIDE**2
    print(f"{slope:.1f} bytes for each measured pixel, beyond a base of {base / 1e9:.2f} GB")
    print(f"Same object under the budget: {np.array_equal(objects[1], objects[3])}")


if __name__ == "__main__":
    main()
