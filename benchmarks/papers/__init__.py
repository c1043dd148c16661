"""The numerical tables of the five published methods, rerun beside the printed figures."""
