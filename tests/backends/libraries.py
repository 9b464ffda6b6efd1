"""The array libraries under test. torch is among them only in `make test-torch`."""

import array_api_strict
import pytest

from napari_pmace.backends.array.libraries import Library, numpy_library, torch_library

STRICT_DEVICES = {"strict": "CPU_DEVICE", "strict, second device": "device1"}
TORCH = pytest.param("torch", marks=pytest.mark.torch)
# The second device cannot be read by NumPy, or be mixed with the first, just like a GPU.
ARRAY_BACKENDS = ["numpy", "strict, second device", TORCH]
LIBRARIES = [*ARRAY_BACKENDS, "strict"]
BATCH_PIXELS = 3000  # so that even the tests' scans take several batches


def library_named(name):
    if name in STRICT_DEVICES:
        device = array_api_strict.Device(STRICT_DEVICES[name])
        return Library(array_api_strict, device, BATCH_PIXELS)
    library = torch_library("cpu") if name == "torch" else numpy_library()
    return type(library)(library.xp, library.device, BATCH_PIXELS)


def backend_options(name, monkeypatch):
    """Return the arguments of `reconstruct` that compute with the named library."""
    if name == "fused":
        return {"backend": "fused"}
    library, backend = library_named(name), "torch" if name == "torch" else "numpy"
    monkeypatch.setattr(f"napari_pmace.backends.choice.{backend}_library", lambda *_: library)
    return {"backend": backend}
