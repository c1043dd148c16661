"""Solve and differentiate a large nonlinear problem without a Jacobian, and print the memory used.

python -m benchmarks.matrix_free [--unknowns 100000]
"""

import argparse
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsoc as js

BLOCK = 5


def field(x, q):
    """A strongly monotone map that is not a gradient and couples every unknown with every other."""
    return 2.5 * x - 1.5 * jnp.roll(x, 1) - 0.5 * jnp.roll(x, -1) + x**3 / 4 + jnp.mean(x) + q


def planted(unknowns, seed=0):
    """A cone, a solution x, and the q that makes it one. Blocks are inside, on the edge or zero."""
    rng, count = np.random.default_rng(seed), unknowns // BLOCK
    axis = rng.normal(size=(count, BLOCK - 1))
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    frame = np.stack([np.c_[np.ones(count), sign * axis] for sign in (1, -1)])
    values = rng.uniform(0.2, 1, (2, count, 1)) * rng.choice([-1, 1], (2, count, 1))
    x, y = ((np.maximum(sign * values, 0) * frame).sum(axis=0).ravel() for sign in (1, -1))
    return js.Cone(soc=(BLOCK,) * count), x, y - field(x, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=100_000, help=f"a multiple of {BLOCK}")
    jax.config.update("jax_enable_x64", True)
    cone, x, q = planted(parser.parse_args().unknowns)

    def loss(q, method):
        solution = js.solve(js.SOCCP(field, cone, (q,)), method)
        return jnp.sum(solution.x**2), solution

    try:
        jax.eval_shape(lambda q: loss(q, js.SmoothingNewton()), q)
    except MemoryError as error:
        print(f"Without matrix_free: {error}")

    method = js.SmoothingNewton(matrix_free=True)
    run = jax.jit(jax.value_and_grad(lambda q: loss(q, method), has_aux=True)).lower(q).compile()
    begun = time.perf_counter()
    (_, solution), gradient = jax.block_until_ready(run(q))
    seconds = time.perf_counter() - begun
    step = 1e-5 * gradient
    difference = (run(q + step)[0][0] - run(q - step)[0][0]) / 2
    unit = 1 if sys.platform == "darwin" else 1024
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    status = js.Status(int(solution.status)).name
    print(f"{cone.size} unknowns: {status} in {solution.iterations} Newton steps")
    print(f"largest error in x                   {np.abs(solution.x - x).max():.1e}")
    print(f"gradient against central differences {abs(gradient @ step / difference - 1):.1e}")
    print(f"solve and gradient                   {seconds:.1f} s")
    print(f"peak memory of the process           {memory / 1e9:.2f} GB")
    solution.check()


if __name__ == "__main__":
    main()
