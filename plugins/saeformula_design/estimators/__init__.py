"""Design-based estimators from unit records: the families `direct` and `greg`."""

from saeformula.plugin import Backend, Family

from . import direct, greg
from .options import DirectOptions, GregOptions

__all__ = ["direct_backend", "direct_family", "greg_backend", "greg_family"]

direct_family = Family(name="direct", level="unit", backends=("design",))
direct_backend = Backend(name="design", family="direct", fit=direct.fit, options=DirectOptions)
greg_family = Family(name="greg", level="unit", backends=("design",))
greg_backend = Backend(name="design", family="greg", fit=greg.fit, options=GregOptions)
