"""Draw a sample from a frame, and see how well it balances."""

from .balancing import balance
from .drawing import design_options, plan_sample, sample

__all__ = ["balance", "design_options", "plan_sample", "sample"]
