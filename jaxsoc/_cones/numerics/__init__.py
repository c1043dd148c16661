"""Arithmetic on many small arrays at once. It knows nothing of cones."""
