from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import saeformula as sae

TWINS = [name for name in sae.datasets.catalog()["name"] if name != "county_panel"]


def test_every_file_is_in_the_catalog_and_the_notice():
    folder = files("saeformula.datasets")
    stored = {file.name.partition(".")[0] for file in folder.iterdir() if ".csv" in file.name}
    catalog = sae.datasets.catalog()
    assert set(catalog["name"]) == stored
    assert (catalog != "").all(axis=None)
    assert all(name in (folder / "NOTICE").read_text(encoding="utf-8") for name in stored)


@pytest.mark.parametrize("name", TWINS)
def test_a_dataset_equals_the_table_behind_the_reference_results(shared, name):
    # R's survey stores the weights in single precision.
    expected = pd.read_csv(shared / "data" / f"{name}.csv")
    pd.testing.assert_frame_equal(sae.datasets.load(name), expected, rtol=1e-7, atol=0)


def test_the_school_weights_add_up_to_the_size_of_each_stratum():
    sample, schools = sae.datasets.load("schools_stratified_sample"), sae.datasets.load("schools_population")
    sizes = (1 / sample["inclusion_prob"]).groupby(sample["type"]).sum()
    np.testing.assert_allclose(sizes, schools.groupby("type").size(), rtol=1e-12)
    assert len(sample.merge(schools)) == 200


def test_the_panel_is_balanced_and_its_counties_keep_their_domain():
    panel = sae.datasets.load("county_panel")
    assert len(panel) == len(panel.drop_duplicates(["county", "year"])) == 713 * 17
    assert len(panel.drop_duplicates(["county", "state", "size_class"])) == 713
    assert panel.notna().all(axis=None)


def test_changing_a_loaded_table_does_not_change_the_next():
    first = sae.datasets.load("milk")
    first.loc[0, "y"] = 0
    assert sae.datasets.load("milk").loc[0, "y"] == 1.099


@pytest.mark.parametrize("name", ["mlik", "../milk", None])
def test_an_unknown_name_lists_the_datasets(name):
    with pytest.raises(sae.DataError, match="The datasets are: milk, crops_sample"):
        sae.datasets.load(name)
