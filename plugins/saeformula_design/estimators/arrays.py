"""Array types, and the few operations that differ between dense and sparse matrices."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a two-dimensional numpy array, or a scipy sparse array


def sum_by(codes: Codes, values: Any, size: int) -> Floats:
    """Add up values by code."""
    return np.bincount(codes, weights=values, minlength=size).astype(np.float64, copy=False)


def cross(first: Codes, second: Codes) -> tuple[Codes, Codes, Codes]:
    """Number the distinct pairs of two codes: each row's pair, and each pair's first and second code."""
    width = int(second.max(initial=0)) + 1
    key = first.astype(np.int64) * width + second
    if int(key.max(initial=0)) < 4 * len(key) + 4096:  # few possible pairs: a table is quicker than a hash
        present = np.bincount(key) > 0
        pair, keys = (present.cumsum() - 1)[key], present.nonzero()[0]
    else:
        pair, keys = pd.factorize(key)
    return pair, keys // width, keys % width


def one_of_each(codes: Codes, values: Any) -> Any:
    """For each code, the value in one of its rows."""
    result = np.zeros(int(codes.max(initial=-1)) + 1, dtype=values.dtype)
    result[codes] = values
    return result


def scale_rows(X: Matrix, factors: Floats) -> Matrix:
    """diag(factors) X."""
    return sparse.diags_array(factors) @ X if sparse.issparse(X) else X * factors[:, None]


def sum_rows(X: Matrix, codes: Codes, weights: Floats, size: int) -> Matrix:
    """Add up the weighted rows of X by code."""
    if not sparse.issparse(X) and 0 < X.shape[1] < 8:
        return np.column_stack([sum_by(codes, weights * column, size) for column in X.T])
    adder = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), shape=(size, len(codes)))
    return adder.tocsr() @ X if sparse.issparse(X) else adder @ X


def dense(X: Matrix) -> Floats:
    """X as a numpy array."""
    return np.asarray(X.toarray() if sparse.issparse(X) else X)
