"""The fused back end: one compiled pass that computes what the array code defines, but sooner."""
