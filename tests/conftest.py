from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests' time is almost all compilation, so trade run time for it.
jax.config.update("jax_optimization_level", "O0")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def data():
    """The folder of public problem files, which is not part of the project."""
    if not (SHARED / "data" / "manifest.json").exists():
        pytest.skip("the public problem files are not in ../shared/data")
    return SHARED / "data"
