"""Matrices, and the linear systems of Newton and interior-point steps."""
