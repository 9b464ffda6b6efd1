"""Files that release 1a8a183 wrote. They stand for users' files, so they are never made again.

`scan.cxi` is a simulated scan of 9 frames of 16 × 16. `checkpoint.h5` and `result.h5` are one run
with `settings.toml`, after 13 and after 16 iterations. For each of `cases.RUNS`, `objects.npz` has
the object after `cases.ITERATIONS`, and those in `cases.CHECKPOINTS` have a file from halfway.
"""
