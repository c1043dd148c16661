"""The problems whose equations are affine, and which so have the form of a program."""

from abc import abstractmethod

from jaxsoc._problems.conic.form import ConicForm
from jaxsoc._problems.problem import Problem


class ConicProblem(Problem):
    @abstractmethod
    def _conic_form(self) -> ConicForm:
        """That form, for a prepared problem with no batch axes."""


def conic_form(problem: Problem) -> ConicForm | None:
    return problem._conic_form() if isinstance(problem, ConicProblem) else None
