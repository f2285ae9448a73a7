"""The sampler: arrays in, draws out. Its modules import numba, so the plugin imports them late."""
