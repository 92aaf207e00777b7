"""What was stored by any release still loads, predicts and summarises."""

import json
import pickle
import pickletools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skgmm import IVRegressor, compare
from skgmm import inference as infer
from skgmm._storage import FORMAT_VERSION
from skgmm.inference import lr_test
from skgmm.preprocessing import Lags
from tests.pickles import awkward, special
from tests.pickles.make import WOMEN, answers, data_for

HERE = Path(__file__).parent


def test_the_current_format_is_stored():
    assert list(HERE.glob(f"format{FORMAT_VERSION}/*.pickle"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_estimator(path):
    fit = pickle.loads(path.read_bytes())
    expected = json.loads((path.parent / "expected.json").read_text())
    found = answers(path.stem, fit)
    if "score" in found:  # whose formula may improve, so it must be that of a fresh fit
        fresh = clone(fit).fit(*data_for(path.stem))
        if hasattr(fit.covariance_estimator_, "n_clusters_") and path.parent.name < "format3":
            # Those formats kept the number of the clusters, but not their sizes.
            even = fit.covariance_estimator_.n_clusters_[0] - 1
            fresh._record = replace(fresh._record, covariance_df=even)
        expected[path.stem]["score"] = fresh.score(*data_for(path.stem))
    assert answers(path.stem, pickle.loads(pickle.dumps(fit))).keys() == found.keys()
    for key, values in found.items():
        assert_allclose(values, expected[path.stem][key], rtol=1e-7, atol=1e-10, err_msg=key)
    assert clone(fit).get_params().keys() == fit.get_params().keys()
    if hasattr(fit, "params_"):
        name, value = next(fit.params_.items())
        assert name in str(fit.summary())
        assert lr_test(fit, *data_for(path.stem), hypothesis=f"{name} = {value}").pvalue > 0.5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["2sls", "formula", "absorb"])
def test_the_first_format_serves_the_later_inference(name):
    stored = pickle.loads((HERE / "format1" / f"{name}.pickle").read_bytes())
    X, y = data_for(name)

    def figures(fit):
        wild = {"test": "ar", "level": None, "n_resamples": 99, "random_state": 0}
        return [
            infer.first_stages(fit, X, y)["educ"].std_errors_["motheduc"],
            infer.instrument_strength(fit, X, y).underidentification.statistic,
            infer.wild_bootstrap(fit, X, y, **wild).statistic,
            infer.residuals(fit, X, y).iloc[0],
            infer.sensitivity(fit).loc["educ", "fatheduc"],
        ]

    assert_allclose(figures(stored), figures(clone(stored).fit(X, y)), rtol=1e-7)


def names_in(data):
    """The strings of a pickle, among which are the modules of its classes."""
    return {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(HERE.glob("format*/*.pickle")), ids=str)
def test_today_a_pickle_names_no_module_of_the_package(path):
    migrated = pickle.loads(path.read_bytes())
    X, y = data_for(path.stem)
    fresh = clone(migrated).fit(X[["educ", "age"]] if hasattr(migrated, "transform") else X, y)
    for fit in (migrated, fresh):
        names = names_in(pickle.dumps(fit))
        assert [name for name in names if name.startswith(("skgmm.", "pandas", "formulaic"))] == []


@pytest.mark.parametrize("path", sorted(HERE.glob("format*/panel.pickle")), ids=str)
def test_a_pickle_loads_before_the_package_is_imported(path):
    code = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).n_obs_)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "140", done.stderr


@pytest.mark.parametrize("estimator", [IVRegressor(), Lags()])
def test_a_later_format_is_refused(estimator):
    estimator.fit(WOMEN[["educ"]], WOMEN["lwage"])._format_version = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=r"later release of skgmm.*Upgrade"):
        pickle.loads(pickle.dumps(estimator))


def test_a_class_of_a_later_release_is_refused():
    data = pickle.dumps(IVRegressor()).replace(b"IVRegressor", b"IVSuccessor")
    with pytest.raises(ValueError, match=r"later release of skgmm.*IVSuccessor"):
        pickle.loads(data)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("awkward*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_fit_keeps_its_answers_where_the_rules_have_changed(path):
    _, X, y, others = awkward.cases()[path.stem]
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    loaded = pickle.loads(path.read_bytes())
    if path.stem == "foreign_trend":  # whose release had lost all but two digits of this
        exact = clone(loaded).set_params(covariance=None).fit(X, y)
        hypothesis = f"intercept = {expected['table'][0] + expected['table'][1]}"
        expected["lr"] = lr_test(exact, X, y, hypothesis=hypothesis).statistic
    for fit in (loaded, pickle.loads(pickle.dumps(loaded))):
        for key, values in awkward.answers(fit, X, y, others).items():
            assert_allclose(values, expected[key], rtol=1e-5, atol=1e-9, err_msg=key)
        assert abs(fit.score(X, y, **others)) < 1e3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_first_format_counts_the_added_residual_in_the_endogeneity_test():
    stored = pickle.loads((HERE / "format1" / "absorb.pickle").read_bytes())
    X, y = data_for("absorb")
    found, want = (infer.endogeneity_test(fit, X, y) for fit in (stored, clone(stored).fit(X, y)))
    assert found.statistic == pytest.approx(want.statistic, rel=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_the_cautions_of_a_stored_fit_reach_a_comparison():
    stored = pickle.loads((HERE / "awkward1b" / "hashed.pickle").read_bytes())
    assert "Dropped the redundant regressors" in str(compare({"stored": stored}))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("special*/*.pickle")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_stored_search_factor_or_subclass(path):
    _, X, y = special.cases()[path.stem]
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    fit = pickle.loads(pickle.dumps(pickle.loads(path.read_bytes())))
    found = special.answers(fit, X, y)
    for key, values in expected.items():
        # Format 3 took the gradient of a marginal effect by differences, which kept five digits.
        rtol = 1e-5 if key == "margins" else 1e-6
        assert_allclose(found[key], values, rtol=rtol, atol=1e-9, err_msg=key)
    if hasattr(fit, "score"):
        assert fit.score(X, y) == pytest.approx(clone(fit).fit(X, y).score(X, y), abs=1e-4)
