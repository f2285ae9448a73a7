"""From the text of a formula to a checked model matrix: parse, expand, evaluate, encode."""

from .expansion import Term, expand
from .expressions import Categories, evaluate, evaluate_numbers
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
]
