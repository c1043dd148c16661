"""Cone algebra for the solvers that take one member, on rows in the cone's own order."""
