"""The algorithms. Internal: import public names from `napari_pmace`.

Importing a file registers the algorithms in it, and menus list them in this order.
"""

# isort: off
import napari_pmace.solvers.pmace
import napari_pmace.solvers.projection
import napari_pmace.solvers.gradient
import napari_pmace.solvers.pie  # noqa: F401
