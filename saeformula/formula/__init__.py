"""From the text of a formula to a checked model matrix: parse, expand, evaluate, encode."""

from .expansion import Term, expand, uses_dot
from .expressions import evaluate, evaluate_numbers
from .functions import Categories
from .grammar import Formula, RandomPart, parse
from .matrices import Encoded, build_matrix, encode, evaluate_offset
from .rank import check_rank

__all__ = [
    "Categories",
    "Encoded",
    "Formula",
    "RandomPart",
    "Term",
    "build_matrix",
    "check_rank",
    "encode",
    "evaluate",
    "evaluate_numbers",
    "evaluate_offset",
    "expand",
    "parse",
    "uses_dot",
]
