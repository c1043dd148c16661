"""The plot of the five methods' errors by iteration."""

import numpy as np

import jaxsoc as js
from benchmarks import workloads
from benchmarks.papers.tables import steps

METHODS = [
    js.ProximalPoint(),
    js.RegularizedCHKS(),
    js.SmoothedFB(),
    js.DampedGaussNewton(),
    js.LevenbergMarquardt(),
]


def skew60(member=0):
    data = workloads.load("skew60")
    return js.LinearSOCCP(data.M[member], data.q[member], js.Cone(soc=data.soc))


def draw(path):
    from matplotlib.figure import Figure  # only the plot needs Matplotlib

    problems = {"Dong and Tang's Example 6.3": js.models.dong_tang_example("6.3")}
    problems["skew60: monotone, linear, 20 cones"] = skew60()
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, problem) in zip(panels, problems.items(), strict=True):
        for method, marker in zip(METHODS, "os^x+", strict=True):
            errors = steps(js.solve(problem, method, history=True).check()).residual
            label = type(method).__name__
            axes.semilogy(np.arange(errors.size) + 1, errors, marker=marker, ms=5, label=label)
        axes.axhline(1e-8, color="gray", linestyle=":")
        axes.set(title=title, xlabel="Newton systems")
        axes.locator_params(axis="x", integer=True)
    panels[0].set_ylabel("error")
    panels[1].legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)
