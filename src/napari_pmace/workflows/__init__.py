"""Work made of whole reconstructions. Internal: import public names from `napari_pmace`."""
