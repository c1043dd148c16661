"""The driver, the implicit derivative and batching."""
