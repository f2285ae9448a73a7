"""All that a plugin needs. The built-in plugins use nothing else."""

from ..errors import listing, warn
from ..models.area import AreaModel
from ..models.families import Family, matched_links
from ..models.links import Link
from ..models.unit import UnitModel, Units, unit_model
from ..progress import track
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
    "listing",
    "matched_links",
    "track",
    "unit_model",
    "warn",
]
