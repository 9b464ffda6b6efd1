"""How a pass is computed. Internal: import public names from `napari_pmace`."""
