"""Solve frictional contact files with the default method.

    python -m benchmarks.contact FOLDER_OR_FILE ... [--variants N] [--permute SEED]

Files that hold no contact problem are skipped. The error is Siconos's, recomputed here in NumPy
from the returned forces. The time is that of a second, compiled solve.
"""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxsoc as js
from benchmarks.timing import best_time


def siconos_error(W, q, mu, r, relaxed: bool = False) -> float:
    """‖r − proj_K(r − û)‖ / max(‖q‖, ‖r‖, ‖u‖) with u = Wr + q, in float64."""
    q, mu, r = (np.asarray(each, np.float64) for each in (q, mu, r))
    u = W @ r + q
    trial = (r - u).reshape(-1, 3)
    if not relaxed:
        trial[:, 0] -= mu * np.linalg.norm(u.reshape(-1, 3)[:, 1:], axis=1)
    a, b = trial[:, 0], np.linalg.norm(trial[:, 1:], axis=1)
    t = np.maximum(a + mu * b, 0) / (1 + mu**2)
    edge = np.column_stack([t, (mu * t / np.where(b > 0, b, 1))[:, None] * trial[:, 1:]])
    nearest = np.where(((a >= 0) & (b <= mu * a))[:, None], trial, edge)
    size = max(map(np.linalg.norm, (q, r, u)))
    return np.linalg.norm(r - nearest.ravel()) / (size if size > np.finfo(float).eps else 1)


def problems(paths: list[Path]) -> Iterator[tuple[str, js.FrictionalContact]]:
    for path in paths:
        files = sorted(f for f in path.rglob("*") if f.suffix in (".dat", ".hdf5"))
        for file in files if path.is_dir() else [path]:
            problem = js.read(file)
            if isinstance(problem, js.FrictionalContact):
                yield file.name, problem


def variant(problem: js.FrictionalContact, seed: int) -> js.FrictionalContact:
    """The problem with μ changed by up to 30%, and q by 2% through random forces."""
    random, q = np.random.default_rng(seed), np.asarray(problem.q)
    push = problem.W.to_scipy() @ random.normal(size=q.size)
    q = q + 0.02 * np.linalg.norm(q) / np.linalg.norm(push) * push
    return js.FrictionalContact(problem.W, q, np.asarray(problem.mu) * random.uniform(0.7, 1.3))


def permuted(problem: js.FrictionalContact, seed: int) -> js.FrictionalContact:
    """The same problem with its contacts in another order."""
    order = np.random.default_rng(seed).permutation(problem.mu.size)
    rows = (3 * order[:, None] + np.arange(3)).ravel()
    W = problem.W.to_scipy()[rows][:, rows]
    return js.FrictionalContact(W, np.asarray(problem.q)[rows], np.asarray(problem.mu)[order])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="+", type=Path, metavar="FOLDER_OR_FILE")
    parser.add_argument("--variants", type=int, default=0, help="perturbed copies of each problem")
    parser.add_argument("--permute", type=int, metavar="SEED", help="shuffle the contacts first")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"{'file':48}{'contacts':>9}  {'status':15}{'error':>8}{'iterations':>11}{'seconds':>9}")
    errors = []
    for name, original in problems(arguments.paths):
        if arguments.permute is not None:
            original = permuted(original, arguments.permute)
        jax.block_until_ready(js.solve(original, tol=1.0))  # compiles
        for seed in range(arguments.variants + 1):
            problem = variant(original, seed) if seed else original
            seconds, solution = best_time(functools.partial(js.solve, problem), repeats=1)
            errors.append(siconos_error(problem.W.to_scipy(), problem.q, problem.mu, solution.r))
            print(
                f"{f'  variant {seed}' if seed else name:48}{problem.mu.size:9}  "
                f"{js.Status(int(solution.status)).name:15}{errors[-1]:8.1e}"
                f"{int(solution.iterations):11}{seconds:9.4f}",
                flush=True,
            )
    for bound in (1e-8, 1e-5):
        print(f"{sum(error <= bound for error in errors)} of {len(errors)} reach {bound:.0e}")


if __name__ == "__main__":
    main()
