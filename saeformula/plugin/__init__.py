"""All that a plugin needs. The built-in plugins use nothing else."""

from ..errors import listing, warn
from ..formula import check_rank
from ..models.area import AreaModel
from ..models.families import Family, matched_links
from ..models.links import Link
from ..models.unit import UnitModel, Units, unit_model
from ..progress import track
from ..tables.periods import moments as period_moments
from .conformance import check_backend
from .contracts import Backend, Estimates
from .designs import Design, Plan, SamplingFrame

__all__ = [
    "AreaModel",
    "Backend",
    "Design",
    "Estimates",
    "Family",
    "Link",
    "Plan",
    "SamplingFrame",
    "UnitModel",
    "Units",
    "check_backend",
    "check_rank",
    "listing",
    "matched_links",
    "period_moments",
    "track",
    "unit_model",
    "warn",
]
