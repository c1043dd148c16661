"""The choice between dense and sparse algebra for a square matrix that needs pivoting."""

from jaxsoc._linear import dense
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import Matrix

_ALWAYS_DENSE = 125  # up to this order a callback costs more than it saves
_DENSE_FILL = 0.2


def square_matrix(M: Matrix) -> Matrix:
    """M as a dense array or a merged `Sparse`, whichever its pattern suits."""
    order = M.shape[0]
    if isinstance(M, Sparse) and order > _ALWAYS_DENSE and M.values.size < _DENSE_FILL * order**2:
        return mx.merged(M)
    dense.check_fits(order, order, M.dtype, "Pass sparse matrices")
    return mx.dense(M)
