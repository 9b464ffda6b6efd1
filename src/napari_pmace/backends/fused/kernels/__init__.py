"""The compiled code. A change to any file in this folder makes Numba compile it again."""
