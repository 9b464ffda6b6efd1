"""The beam centre and the crop, set with the mouse."""

import numpy as np
import pytest

BEAM = (26, 40)  # on a detector of 56 × 64


@pytest.fixture
def stored(small_scan):
    """So few frames that all of them go into the mean."""
    return np.pad(small_scan.frames[:30], ((0, 0), (10, 14), (24, 8)))


def begin(user, frames, small_scan, tmp_path, **setup):
    np.save(tmp_path / "frames.npy", frames)
    np.save(tmp_path / "positions.npy", small_scan.positions_px[: len(frames)])
    setup |= {"positions": tmp_path / "positions.npy", "position_unit": "px", "auto_mask": False}
    user.state.setup.update(setup.items())
    user.open(tmp_path / "frames.npy")
    user.press(user.load.crop)


def square(user):
    (corners,) = user.viewer.layers["Crop"].data
    return [*corners.min(axis=0) + 0.5, *np.ptp(corners, axis=0)]


def drag(user, by, corner_only=False):
    layer = user.viewer.layers["Crop"]
    corners = layer.data[0]
    layer.data = [corners + np.multiply(by, corners > corners.mean(axis=0) if corner_only else 1)]
    user.wait()


def entries(user):
    return user.state.setup.entries["centre_px"], user.state.setup.entries["crop_px"]


@pytest.mark.parametrize("binning", [1, 2, 3])
@pytest.mark.parametrize("order", ["centre", "corner"])
def test_the_scan_is_cut_where_the_square_is(user, stored, small_scan, tmp_path, binning, order):
    frames = np.fft.ifftshift(stored, axes=(1, 2)) if order == "corner" else stored
    setup = {"zero_frequency": order, "binning": binning, "centre_px": (22, 35), "crop_px": 18}
    begin(user, frames, small_scan, tmp_path, **setup)

    def loaded_is_under(top, left, height, width):
        under = stored[:, int(top) : int(top + height), int(left) : int(left + width)]
        under = under.reshape(len(stored), -1, binning, int(width) // binning, binning)
        return np.array_equal(user.state.scan.frames, under.sum(axis=(2, 4)))

    mean = user.viewer.layers["Mean frame"].data
    np.testing.assert_allclose(mean, stored.mean(axis=0), rtol=1e-6)
    assert loaded_is_under(*square(user))
    drag(user, (4.2, 4.7))
    assert entries(user) == (BEAM, 18)
    drag(user, (1, 6.3), corner_only=True)
    assert entries(user) == (BEAM, 24)
    assert user.viewer.layers["Beam centre"].data.tolist() == [[*BEAM]]
    chosen = square(user)
    user.press(user.load.apply_crop)
    assert chosen[2:] == [24, 24] and loaded_is_under(*chosen)
    assert "Crop" not in user.viewer.layers and not user.workspace.cropper.choosing


def test_the_square_starts_on_the_found_beam_and_stays_within_what_can_be_loaded(
    user, stored, small_scan, tmp_path
):
    begin(user, stored, small_scan, tmp_path)
    scan = user.state.scan
    assert square(user) == [BEAM[0] - 28, BEAM[1] - 32, 56, 64] and entries(user) == (None, None)
    drag(user, (-100, 100))
    assert entries(user) == ((0, 63), None)
    drag(user, (300, 0), corner_only=True)
    assert entries(user) == ((0, 63), 64)
    drag(user, (-63, -63), corner_only=True)
    assert entries(user) == ((0, 63), 4)
    user.viewer.layers["Crop"].add_rectangles([[(16, 32), (36, 48)]])
    user.wait()
    assert entries(user) == (BEAM, 20) and square(user)[2:] == [20, 20]

    user.press(user.load.cancel_crop)
    assert entries(user) == (None, None) and user.state.scan is scan
    assert user.load.run.isEnabled() and "Crop" not in user.viewer.layers


def test_a_detectors_gaps_are_dark_in_the_mean_frame(user, stored, small_scan, tmp_path):
    frames = stored.astype(np.uint32)
    frames[:, :, 5] = np.iinfo(np.uint32).max
    begin(user, frames, small_scan, tmp_path, centre_px=BEAM, crop_px=32)
    assert not user.viewer.layers["Mean frame"].data[:, 5].any()
