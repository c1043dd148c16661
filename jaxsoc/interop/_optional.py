"""The check for CVXPY, which is an optional dependency."""

_OLDEST = 1, 9


def require_cvxpy(user: str) -> None:
    advice = "pip install 'cvxpy>={}.{}'".format(*_OLDEST)
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError(f"{user} needs CVXPY, which cannot be imported: {advice}") from error
    if tuple(map(int, cvxpy.__version__.split(".")[:2])) < _OLDEST:
        raise ImportError(f"{user} needs a newer CVXPY than {cvxpy.__version__}: {advice}")
