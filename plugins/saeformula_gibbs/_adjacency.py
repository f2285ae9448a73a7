"""From the neighbours as given to the symmetric weights that BYM2 needs."""

import numpy as np
from scipy import sparse

from saeformula import DataError
from saeformula.plugin import AreaModel, warn


def symmetric_weights(model: AreaModel) -> sparse.csr_array:
    """Symmetric weights stay as they are. Otherwise each pair, listed either way, gets the weight 1."""
    weights = sparse.csr_array(model.neighbors, dtype=float)
    if not weights.nnz:
        raise DataError(
            "No area has a neighbour, so there is no spatial effect to fit. Leave out neighbors=."
        )
    if abs(weights - weights.T).max() <= 1e-9 * weights.max():
        return sparse.csr_array(weights + weights.T)

    listed = sparse.csr_array(weights > 0, dtype=float)
    if (one_way := (listed > listed.T).sum(axis=1) > 0).any():
        warn(
            f"BYM2 needs neighbours to be mutual, but a neighbour of {model.name_rows(one_way)} does "
            "not list it back. Each such pair is taken as mutual, and every pair gets the weight 1. List "
            "each pair both ways to silence this."
        )
    elif not _equal_within_rows(weights):
        warn(
            "BYM2 needs the weight from one area to another to equal the weight back, and these differ. "
            "Every pair of neighbours gets the weight 1 instead. To use weights, give them before "
            "row-standardising."
        )
    return sparse.csr_array((listed + listed.T) > 0, dtype=float)


def _equal_within_rows(weights: sparse.csr_array) -> bool:
    """Whether these are plain adjacencies, row-standardised: then the weight 1 loses nothing."""
    first = np.repeat(weights.indptr[:-1], np.diff(weights.indptr))
    return bool(np.allclose(weights.data, weights.data[first], rtol=1e-6, atol=0))
