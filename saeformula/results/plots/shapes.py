"""Areas' outlines, read from GeoJSON or a GeoDataFrame and matched to the result by label."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, SaeError, collect_warnings, listing, suggestion, warn
from saeformula.results.files import as_path
from saeformula.tables.labels import match_labels

Feature = Mapping[str, Any]
_WANTED = "geometry must be a GeoDataFrame, or a GeoJSON FeatureCollection as a dict or a file"


def read_features(geometry: Any) -> list[Feature]:
    if isinstance(geometry, str | os.PathLike):
        geometry = _read_file(geometry)
    if isinstance(geometry, pd.DataFrame | pd.Series) and hasattr(geometry, "geometry"):
        table = pd.DataFrame(geometry).drop(columns=geometry.geometry.name or 0)
        # An unnamed index of whole numbers counts rows, and must not be taken for area codes.
        if table.index.name is not None or table.index.dtype.kind not in "iu":
            table = table.reset_index(drop=table.index.name in table.columns)
        rows = table.to_dict("records") or [{}] * len(table)
        shapes = (getattr(shape, "__geo_interface__", None) for shape in geometry.geometry)
        return [{"properties": row, "geometry": shape} for row, shape in zip(rows, shapes, strict=True)]
    collection = getattr(geometry, "__geo_interface__", geometry)
    features = collection.get("features") if isinstance(collection, Mapping) else None
    if (
        not isinstance(features, Sequence)
        or not features
        or not all(isinstance(f, Mapping) for f in features)
    ):
        raise DataError(f"{_WANTED}, with a feature for each area.")
    return list(features)


def _read_file(path: Any) -> Any:
    file = as_path(path)
    if not file.exists():
        raise DataError(f"There is no file {file}. Check the path given as geometry.")
    if file.suffix.lower() in (".json", ".geojson"):
        try:
            return json.loads(file.read_bytes())
        except (OSError, ValueError) as error:
            raise DataError(f"{file} cannot be read as GeoJSON: {error}.") from error
    if find_spec("geopandas") is None:
        raise SaeError(
            f"Reading {file.name} needs geopandas. Install saeformula's extra `maps`, or give GeoJSON."
        )
    import geopandas

    try:
        return geopandas.read_file(file)
    except (OSError, RuntimeError, ValueError) as error:
        raise DataError(f"{file} cannot be read as shapes: {error}") from error


def match_features(features: Sequence[Feature], areas: pd.Index, key: str | None) -> np.ndarray:
    """Each feature's position among the areas, or -1. Without `key`, the property is looked for."""
    ids = [{"id": feature["id"]} if "id" in feature else {} for feature in features]
    table = pd.DataFrame(
        [id_ | dict(f.get("properties") or {}) for id_, f in zip(ids, features, strict=True)], dtype=object
    )
    if key is None:
        key = _find_key(table, areas)
    elif key not in table.columns:
        raise DataError(f"geometry has no property {key!r}. {suggestion(key, table.columns, 'properties')}")
    positions = _match(table[key], areas)
    if (positions < 0).all():
        raise DataError(
            f"{key} of geometry has {listing(table[key], 'label', most=4)}, and none is among the result's "
            f"{listing(areas, most=4)}. Name the property that holds the areas with key=."
        )
    if (absent := ~np.isin(np.arange(len(areas)), positions)).any():
        warn(f"{key} of geometry lacks {listing(areas[absent])}, which the map leaves out.")
    return positions


def _match(labels: pd.Series, areas: pd.Index) -> np.ndarray:
    plain = [str(label) if isinstance(label, list | dict) else label for label in labels]
    return match_labels(
        pd.Index(plain, dtype=object), areas, source="geometry", target="the result", required=False
    )


def _find_key(table: pd.DataFrame, areas: pd.Index) -> str:
    matches = {}
    for name, labels in table.items():
        try:
            with collect_warnings():
                positions = _match(labels, areas)
        except DataError:
            continue
        if 2 * len(np.unique(positions[positions >= 0])) > len(areas):
            matches[str(name)] = positions
    if matches and all(
        np.array_equal(positions, next(iter(matches.values()))) for positions in matches.values()
    ):
        return next(iter(matches))
    found = f"{' and '.join(matches)} could each hold them" if matches else "no property seems to hold them"
    known = ", ".join(map(str, table.columns)) or "none"
    raise DataError(f"Say with key= which property of geometry names the areas: {found}. It has: {known}.")


def rings(geometry: Mapping[str, Any] | None) -> Iterator[np.ndarray]:
    """The closed rings of a geometry's polygons, outer ones anticlockwise and holes clockwise."""
    if not geometry:
        return
    kind = geometry.get("type")
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from rings(part)
    elif kind in ("Polygon", "MultiPolygon"):
        for polygon in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
            for place, points in enumerate(polygon):
                ring = np.array([*points, points[0]], dtype=float)[:, :2]
                x, y = (ring - ring[0]).T
                anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
                yield ring if anticlockwise == (place == 0) else ring[::-1]
