"""Sampling designs and design-based estimators: the `design` plugin of saeformula."""
