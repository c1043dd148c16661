"""The problem forms: their data, equations, error measures and Newton systems."""
