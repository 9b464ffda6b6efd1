from itertools import product

import numpy as np
import pytest

import napari_pmace as pm
from napari_pmace.io.writers.cxi import write_scan
from napari_pmace.prepare.positions import orient
from tests.solvers.scenes import simulated

WAYS = list(product((False, True), repeat=3))


@pytest.fixture(scope="module")
def scan():
    return simulated()


@pytest.mark.parametrize("way", WAYS)
def test_with_a_probe_one_orientation_wins(scan, way):
    wrong = pm.Scan(scan.frames, orient(scan.positions_px, *way), probe=scan.probe)
    found = pm.find_orientation(wrong)
    assert np.array_equal(found.scan.positions_px, scan.positions_px)
    assert found.twin is None and len(found.errors) == 8


@pytest.mark.parametrize("way", WAYS[1::3])
def test_without_a_probe_absorption_breaks_the_tie_and_it_says_so(scan, way):
    found = pm.find_orientation(pm.Scan(scan.frames, orient(scan.positions_px, *way)))
    assert np.array_equal(found.scan.positions_px, scan.positions_px)
    assert np.array_equal(found.twin.positions_px, -scan.positions_px)
    assert "ties with its twin" in found.message and "what absorbs" in found.message


def test_a_pure_phase_object_leaves_the_tie_open():
    scan = simulated(absorption=0)
    found = pm.find_orientation(pm.Scan(scan.frames, scan.positions_px))
    assert "absorbs too little to decide" in found.message


def test_the_choice_is_recorded_in_place_of_the_one_that_was_given(scan, tmp_path):
    write_scan(scan, tmp_path / "scan.cxi")
    wrong = pm.load_scan(tmp_path / "scan.cxi", swap_axes=True, flip_rows=True)
    found, right = pm.find_orientation(wrong), pm.load_scan(tmp_path / "scan.cxi")
    assert next(iter(found.errors)) == "as stored"
    assert found.scan.info.setup == right.info.setup
    assert found.scan.positions_px == pytest.approx(right.positions_px, abs=1e-4)
