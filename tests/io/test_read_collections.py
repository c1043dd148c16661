import json

import numpy as np
import pytest
from problem_samples import optimum

from jaxsoc._io.formats import parse
from jaxsoc._io.records import Contact, Program


@pytest.fixture
def manifest(data):
    return {entry["file"]: entry for entry in json.loads((data / "manifest.json").read_text())}


def describe(record):
    """The manifest's figures for a record."""
    if isinstance(record, Program):
        cone = record.cone
        sizes = {"m": record.b.size, "nnz": record.A.nnz, "zero": cone.zero, "nonneg": cone.nonneg}
        sizes |= {"nnz_P": 0 if record.P is None else record.P.nnz, "soc_blocks": len(cone.soc)}
        return sizes | {"kind": "program", "integer": bool(record.omissions)}
    if isinstance(record, Contact):
        asymmetry = abs(record.W - record.W.T).max() / abs(record.W).max()
        sizes = {"nnz": record.W.nnz, "mu_min": record.mu.min(), "mu_max": record.mu.max()}
        return sizes | {"asymmetry": pytest.approx(asymmetry, rel=0.06, abs=1e-12)}
    return {"kind": "soclcp" if record.cone.soc else "lcp", "nnz": record.M.nnz}


def test_every_file_has_the_sizes_in_the_manifest(data, manifest):
    for name, entry in manifest.items():
        record = parse(str(data / name))
        found = describe(record) | {"n": record.q.size}
        assert {key: entry[key] for key in found} == found, name


def test_the_known_lcp_solutions_solve_what_is_read(data, manifest):
    for name, entry in manifest.items():
        if entry["kind"] == "lcp" and entry["solvable"]:
            problem, z = parse(str(data / name)), np.array(entry["solution"])
            assert np.abs(np.minimum(z, problem.M @ z + problem.q)).max() < 1e-7, name


@pytest.mark.parametrize(
    "name",
    [
        "cblib/ck_n50_m10_o1_5.cbf.gz",
        "cblib/classical_20_0.cbf.gz",
        "cblib/pp-n10-d10.cbf.gz",
        "cblib/sssd-strong-30-8.cbf.gz",
        "dimacs/nb_L2_bessel.mat.gz",
        "maros/HS35.mat",
        "maros/PRIMALC1.mat",
        "maros/QAFIRO.mat",
    ],
)
def test_clarabel_finds_the_known_objective(data, manifest, name):
    objective, _ = optimum(parse(str(data / name)))
    assert objective == pytest.approx(manifest[name]["objective"], rel=1e-5, abs=1e-6)
