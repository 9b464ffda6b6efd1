"""Errors as the command line words them."""

import re
from contextlib import contextmanager

import pytest

from napari_pmace.cli.terminal import with_flags
from napari_pmace.model.errors import InputError


@contextmanager
def refused_with_flags(pattern):
    with pytest.raises(InputError) as caught:
        yield
    assert re.search(pattern, with_flags(caught.value.message)), caught.value
