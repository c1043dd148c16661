"""Time the standard workloads beside Moreau and Clarabel, and check the answers.

    python -m benchmarks.speed [WORKLOAD...] [--devices 2] [--chart FILE.png]
    python -m benchmarks.speed --variants float32 warm sparse vmap [--devices 1]

The solvers take turns, and each time is the best of all its calls. Compilation, and Moreau's
analysis of the structure, are outside the clock and shown apart. The gradient is that of sum(x²) in
all the data. With `--variants`, other ways to call jaxsoc take the place of the peers.
"""

import argparse
import os
import time
import warnings

import jax
import numpy as np

import jaxsoc as js
from benchmarks import peers, problems, workloads
from benchmarks.timing import best_time, compiled, side_by_side

VARIANTS = ("float32", "warm", "sparse", "vmap")


class Bench:
    def __init__(self, name: str, seed: int, repeats: int) -> None:
        self.workload, self.repeats = workloads.load(name, seed), repeats
        self.members = len(self.workload.q)
        spread = jax.device_count() > 1 and self.members >= jax.device_count()
        self.mesh = jax.make_mesh((jax.device_count(),), ("members",)) if spread else None

    def solve(self, problem, init=None):
        return js.solve_batch(problem, mesh=self.mesh, init=init)

    def check(self, solution, workload=None) -> float:
        """The worst error. Raises unless the batch meets the standard of its precision."""
        errors = problems.errors(workload or self.workload, solution.x, solution.s, solution.z)
        limit, share = (1e-7, 1) if solution.x.dtype == np.float64 else (1e-4, 0.999)
        if np.mean(np.asarray(solution.solved) & (errors <= limit)) < share:
            raise SystemExit(f"wrong answers: the worst error is {errors.max():.1e} in {solution}")
        return errors.max()

    def beside_peers(self) -> dict:
        problem, calls, costs = problems.problem(self.workload), {}, {}
        loss = jax.grad(lambda problem: (self.solve(problem).x ** 2).sum())
        calls["ms"], costs["compile s"] = compiled(self.solve, problem)
        calls["gradient ms"], costs["gradient compile s"] = compiled(loss, problem)
        if taken := peers.takes(self.workload):
            start = time.perf_counter()
            calls["Moreau ms"] = peers.Moreau(self.workload, gradient=False).solve
            costs["Moreau setup s"] = time.perf_counter() - start
            calls["Moreau gradient ms"] = peers.Moreau(self.workload, gradient=True).gradient
        seconds, results = side_by_side(calls, self.repeats)
        solution, gradient = results["ms"], results["gradient ms"].q
        row = {"iterations": mean_iterations(solution), "error": self.check(solution)} | costs
        if taken:
            seconds["Clarabel ms"], other = best_time(peers.Clarabel(self.workload).solve, 3)
            gap = np.abs(gradient - results["Moreau gradient ms"]).max(axis=1)
            row |= {
                "× Moreau": seconds["Moreau ms"] / seconds["ms"],
                "× Moreau, gradient": seconds["Moreau gradient ms"] / seconds["gradient ms"],
                "× Clarabel": seconds["Clarabel ms"] / seconds["ms"],
                "Moreau error": problems.errors(self.workload, *results["Moreau ms"]).max(),
                "Clarabel error": problems.errors(self.workload, *other).max(),
                "median gradient gap": np.median(gap) / np.abs(gradient).max(),
            }
        return {column: 1e3 * value for column, value in seconds.items()} | row

    def beside_itself(self, variants: list[str]) -> dict:
        problem = problems.problem(self.workload)
        calls = {"ms": compiled(self.solve, problem)[0]}
        cold = calls["ms"]()
        noise = np.random.default_rng(1).normal(size=self.workload.q.shape)
        moved = self.workload._replace(q=self.workload.q * (1 + 0.01 * noise))
        ways = {
            "float32": lambda: (self.solve, problems.problem(self.workload, np.float32)),
            "warm": lambda: (self.solve, problems.problem(moved), cold),
            "sparse": lambda: (self.solve, problems.problem(self.workload, sparse=True)),
            "vmap": lambda: (jax.vmap(js.solve), problem),
        }
        calls |= {f"{variant} ms": compiled(*ways[variant]())[0] for variant in variants}
        seconds, results = side_by_side(calls, self.repeats)
        for column, solution in results.items():
            self.check(solution, moved if column == "warm ms" else None)
        row = {column: 1e3 * value for column, value in seconds.items()}
        if "warm" in variants:
            row["warm iterations"] = mean_iterations(results["warm ms"])
        return row | {"error": self.check(cold)}


def mean_iterations(solution: js.Solution) -> float:
    return float(np.mean(np.asarray(solution.iterations)))


def print_table(rows: dict[str, dict], columns: list[str]) -> None:
    def cell(value) -> str:
        if value is None:
            return ""
        return f"{value:.0e}" if value < 0.1 else f"{value:.0f}" if value >= 100 else f"{value:.1f}"

    print(f"\n| workload | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(cell(row.get(column)) for column in columns)} |")


def draw(rows: dict[str, dict], file: str) -> None:
    import matplotlib.pyplot as plt

    names = [name for name, row in rows.items() if "× Moreau" in row][::-1]
    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for shift, column, label in (
        (0.2, "× Moreau", "solve"),
        (-0.2, "× Moreau, gradient", "solve and gradient"),
    ):
        bars = axes.barh(
            np.arange(len(names)) + shift, [rows[n][column] for n in names], 0.4, label=label
        )
        axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set_xlabel("Moreau's time divided by jaxsoc's (float64)")
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(problems.NAMES))
    parser.add_argument("--devices", type=int, default=os.cpu_count(), help="CPU devices")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=5, help="turns, of three calls each")
    parser.add_argument("--chart", help="draw the ratios to Moreau in this file")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="moreau")
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")

    rows = {}
    for name in options.names or problems.NAMES:
        bench = Bench(name, options.seed, options.repeats)
        rows[name] = (
            bench.beside_itself(options.variants) if options.variants else bench.beside_peers()
        )
        print(f"{name}: {bench.members} problems in {rows[name]['ms']:.1f} ms", flush=True)
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    ratios = [column for column in columns if column.startswith("×")]
    if ratios:
        taken = [row for row in rows.values() if ratios[0] in row]
        rows["geometric mean"] = {
            c: np.exp(np.mean([np.log(row[c]) for row in taken])) for c in ratios
        }
    times = [column for column in columns if column.endswith("ms")] + ratios
    print_table(rows, times)
    print_table(
        {name: row for name, row in rows.items() if "ms" in row},
        [c for c in columns if c not in times],
    )
    if options.chart:
        draw(rows, options.chart)


if __name__ == "__main__":
    main()
