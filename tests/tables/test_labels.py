import pandas as pd
import pytest

import saeformula as sae
from saeformula.tables.labels import match_labels, read_labels

TABLES = {"source": "data", "target": "population"}


def test_labels_are_matched_by_value_and_not_by_place():
    assert match_labels(["b", "a", "b"], ["a", "c", "b"], **TABLES).tolist() == [2, 0, 2]
    assert match_labels([2.0, 1.0], [1, 2], **TABLES).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("labels", "known"),
    [
        (["02", "01"], [1, 2]),
        ([2, 1], ["01", "02"]),
        (["napa ", "KERN"], ["Kern", "Napa"]),
        (["2:e", "1:E"], ["01:E", "02:E"]),
    ],
)
def test_labels_spelt_another_way_are_matched_with_a_warning(labels, known):
    with pytest.warns(sae.SaeWarning, match="spell 2 areas"):
        assert match_labels(labels, known, **TABLES).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("labels", "known"), [([1], ["01", "001"]), (["01", "1"], [1, 2]), (["Kern", "kern"], ["Kern"])]
)
def test_labels_with_two_readings_are_refused(labels, known):
    with pytest.raises(sae.DataError, match="more than one way"):
        match_labels(labels, known, **TABLES)


def test_a_label_with_no_match_is_named():
    with pytest.raises(sae.DataError, match=r"data has 1 area \(1.10\) that population lacks"):
        match_labels(["1.10"], ["1.1"], **TABLES)


def test_a_crossing_that_merges_two_areas_is_refused():
    with pytest.raises(sae.DataError, match="same label"):
        read_labels(pd.DataFrame({"a": ["x:y", "x"], "b": ["z", "y:z"]}), ["a", "b"])
