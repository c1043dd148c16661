"""Look for false verdicts on random programs, against planted answers and against Clarabel.

python -m benchmarks.verdicts [--shapes 20] [--cases 500] [--float32]
"""

import argparse
import collections

import jax
import numpy as np

import jaxsoc as js
from benchmarks import planted


def trial(seed: int, cases: int, dtype=np.float64, method=None) -> collections.Counter:
    """Solve a batch of one random shape, and count each (truth, status, fault)."""
    rng = np.random.default_rng(seed)
    n, sizes = planted.random_shape(rng)
    cone = js.Cone(**sizes)
    spread, accuracy = (4.0, 1e-6) if dtype == np.float64 else (2.0, 1e-3)
    batch = [planted.random_case(rng, n, cone, spread) for _ in range(cases)]
    data = (np.stack([case[k] for case in batch]).astype(dtype) for k in range(4))
    solution = jax.device_get(js.solve_batch(js.ConeProgram(*data, cone), method))
    counts = collections.Counter()
    for i, case in enumerate(batch):
        status, value = js.Status(solution.status[i]).name, solution.objective[i]
        fault = planted.fault(case, cone, status, solution.x[i], solution.z[i], value, accuracy)
        peer = planted.clarabel_objective(case, cone)
        # Where Clarabel confirms the planted value, ours must agree with it too.
        confirmed = peer is not None and abs(peer - case.objective) <= accuracy * case.size
        if status == "SOLVED" and confirmed and not abs(value - peer) <= 2 * accuracy * case.size:
            fault = fault or "SOLVED, but Clarabel disagrees"
        counts[case.verdict, status, fault] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shapes", type=int, default=20)
    parser.add_argument("--cases", type=int, default=500, help="of each shape")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dtype = np.float32 if options.float32 else np.float64
    seeds = range(options.seed, options.seed + options.shapes)
    counts = sum((trial(seed, options.cases, dtype) for seed in seeds), collections.Counter())
    print("| truth | status | false | cases |\n|---|---|---|---|")
    for (truth, status, fault), count in sorted(counts.items(), key=str):
        print(f"| {truth} | {status} | {fault or 'no'} | {count} |")
    raise SystemExit(any(fault for _, _, fault in counts))


if __name__ == "__main__":
    main()
