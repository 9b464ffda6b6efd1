"""Threads, MPI ranks and the memory budget. Internal: import from `napari_pmace`."""
