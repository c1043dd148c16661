"""Rerun the numerical tables of the five papers, and print them beside the published figures.

python -m benchmarks.papers [--dimacs FOLDER] [--large] [--plot FILE] [PAPER ...]
"""

import argparse
from pathlib import Path

import jax

from benchmarks.papers import convergence, dong_tang, narushima, pan_chen, wu_chen

PAPERS = {"dong-tang": dong_tang, "narushima": narushima, "pan-chen": pan_chen, "wu-chen": wu_chen}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; by default all")
    parser.add_argument("--dimacs", type=Path, help="folder with nb, nb_L1 and nb_L2_bessel")
    parser.add_argument("--large", action="store_true", help="add the rows that take long")
    parser.add_argument("--instances", type=int, help="most random problems in a row's mean")
    parser.add_argument("--plot", type=Path, help="only draw the convergence plot, to this file")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(PAPERS):
        parser.error(f"unknown paper: {', '.join(sorted(unknown))}")
    if options.instances is not None and options.instances < 1:
        parser.error("--instances must be at least 1")
    jax.config.update("jax_enable_x64", True)
    if options.plot:
        convergence.draw(options.plot)
        return
    for name in options.papers or PAPERS:
        PAPERS[name].run(options)


if __name__ == "__main__":
    main()
