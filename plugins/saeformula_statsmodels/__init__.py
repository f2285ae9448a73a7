"""Frequentist model-based backends: Fay-Herriot and its kin, several sources, and the nested error model."""
