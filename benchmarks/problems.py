"""The workloads as jaxsoc problems, and the errors of their solutions."""

import numpy as np
import scipy.sparse as sp

import jaxsoc as js
from benchmarks import workloads
from benchmarks.workloads import LinearProblems, Programs

NAMES = [*workloads.PROGRAMS, *workloads.LINEAR]


def _sparse(matrices: np.ndarray) -> js.Sparse:
    used = (matrices != 0).any(axis=0)
    pattern = sp.coo_array(used)
    return js.Sparse(matrices[:, used], pattern.row, pattern.col, used.shape)


def problem(workload: Programs | LinearProblems, dtype=np.float64, sparse: bool = False):
    def convert(array):
        if array is None:
            return None
        return _sparse(array.astype(dtype)) if sparse and array.ndim == 3 else array.astype(dtype)

    if isinstance(workload, LinearProblems):
        return js.LinearSOCCP(*map(convert, workload[:2]), js.Cone(soc=workload.soc))
    return js.ConeProgram(*map(convert, workload[:4]), js.Cone(*workload[4:]))


def errors(workload: Programs | LinearProblems, x, s=None, z=None) -> np.ndarray:
    """Each member's error, in float64 on the original data."""
    if isinstance(workload, LinearProblems):
        return workloads.linear_error(workload, np.asarray(x, float))
    return workloads.program_error(workload, *(np.asarray(v, float) for v in (x, s, z)))
