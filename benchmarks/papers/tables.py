"""Printing tables, and reading a solve's history."""

import jax
import numpy as np


def header(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def beside(ours, printed, style=""):
    """Our figure, with the paper's in brackets."""
    return f"{np.asarray(ours).item():{style}} [{printed:{style}}]"


def vector(x):
    return "(" + ", ".join(f"{value:.4f}" for value in np.round(x, 4) + 0.0) + ")"


def steps(solution):
    """The history of the iterations that were taken."""
    return jax.tree.map(lambda a: np.asarray(a)[: int(solution.iterations)], solution.history)


def last(solution):
    """The history's entries for the final iteration."""
    return jax.tree.map(lambda a: a[-1], steps(solution))
