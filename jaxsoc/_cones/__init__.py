"""Cones, their block layout and their algebra."""
