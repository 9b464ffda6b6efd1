"""Does ring correlation find a known band limit? A sweep over probes, limits and seeds.

Run: python benchmarks/resolution.py
"""

import sys
from pathlib import Path

import napari_pmace as pm
from napari_pmace.workflows.resolution import estimate_resolution

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.run.band_limited import band_limited_scan

PROBES = ("zone-plate", "pinhole", "lens")
LIMITS = (0.15, 0.25, 0.35)  # cycles per pixel
SEEDS = range(5)
TOLERANCE = 0.1


def relative_error(probe, limit, seed):
    scan = band_limited_scan(limit, probe=probe, seed=seed, frame_px=64, frames=484)
    return (
        estimate_resolution(scan, pm.reconstruct(scan, pm.PMACE(), iterations=50)).cutoff / limit
        - 1
    )


def main():
    print("| Probe | " + " | ".join(f"Limit {limit}" for limit in LIMITS) + " |")
    print("|---" * (len(LIMITS) + 1) + "|")
    worst = 0
    for probe in PROBES:
        errors = [[relative_error(probe, limit, seed) for seed in SEEDS] for limit in LIMITS]
        spans = (f"{min(each):+.1%} to {max(each):+.1%}" for each in errors)
        print(f"| {probe} | " + " | ".join(spans) + " |", flush=True)
        worst = max(worst, *(abs(error) for each in errors for error in each))
    if worst > TOLERANCE:
        raise SystemExit(f"The worst error, {worst:.1%}, is above {TOLERANCE:.0%}.")


if __name__ == "__main__":
    main()
