"""One reconstruction. Internal: import public names from `napari_pmace`."""
