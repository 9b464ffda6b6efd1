import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of files written by other programs and instruments."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("NAPARI_PMACE_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no outside files at {folder}; set NAPARI_PMACE_DATA to their folder")
    return folder


@pytest.fixture
def on(monkeypatch):
    """A function that gives the arguments which choose a back end, or an array library, by name."""
    from tests.backends.libraries import backend_options

    return lambda name: backend_options(name, monkeypatch)
