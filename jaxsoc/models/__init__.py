"""Ready-made problems: robust Nash games, sums of norms, and the examples of the five papers."""

from jaxsoc.models._examples import dong_tang_example, narushima_game
from jaxsoc.models._largest_norms import sum_of_largest_norms
from jaxsoc.models._robust_nash import RobustNashGame

__all__ = ["RobustNashGame", "dong_tang_example", "narushima_game", "sum_of_largest_norms"]
