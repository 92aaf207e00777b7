"""Writes modern.json. With the `bench` extra, run: python -m tests.peers.make_modern"""

import json
from importlib.metadata import version
from pathlib import Path

import doubleml
import numpy as np
import pyfixest
import statsmodels.formula.api as smf
from ivmodels import tests as iv_tests
from sklearn.linear_model import LogisticRegression
from wildboottest.wildboottest import wildboottest

from skgmm import datasets
from tests.peers import CONTROLS, MROZ_TWO, learned_case


def double_ml():
    data, learner, folds = learned_case()
    plain = doubleml.DoubleMLData(data, "y", "x", CONTROLS)
    binary = doubleml.DoubleMLData(data, "y", "treated", CONTROLS)
    instrumented = doubleml.DoubleMLData(data, "y", "x", CONTROLS, z_cols="z")
    several = doubleml.DoubleMLData(data, "y", "x", CONTROLS, z_cols=["z", "z2"])
    models = {
        "plr": doubleml.DoubleMLPLR(plain, learner, learner),
        "binary": doubleml.DoubleMLPLR(binary, learner, LogisticRegression()),
        "pliv": doubleml.DoubleMLPLIV(instrumented, learner, learner, learner),
        "several": doubleml.DoubleMLPLIV(several, learner, learner, learner),
    }
    fits = {name: model.set_sample_splitting(folds).fit() for name, model in models.items()}
    return {name: [fit.coef[0], fit.se[0]] for name, fit in fits.items()}


def wild(mroz):
    """With seven clusters, all 128 samples are used, so nothing is random."""
    clusters = mroz["unem"].factorize()[0]
    model = smf.ols("lwage ~ educ + exper + city + age", mroz)
    return {
        f"{name}/{kind}": wildboottest(
            model, 9999, clusters, name, bootstrap_type=kind, show=False
        )["p-value"].item()
        for kind in ("11", "31")
        for name in ("exper", "city", "age")
    }


def subvector(mroz):
    arguments = {
        "Z": mroz[MROZ_TWO["instruments"]].to_numpy(float),
        "X": mroz[["educ"]].to_numpy(float),
        "W": mroz[["hours"]].to_numpy(float),
        "C": mroz[MROZ_TWO["exogenous"]].to_numpy(float),
        "y": mroz["lwage"].to_numpy(),
    }
    tests = {
        "k": iv_tests.lagrange_multiplier_test,
        "clr": iv_tests.conditional_likelihood_ratio_test,
    }
    return {
        f"{name}/{value}": [float(x) for x in test(**arguments, beta=np.array([value]))]
        for name, test in tests.items()
        for value in (0.0, 0.05, 0.12)
    }


def fixed_effects(card):
    formula = "lwage ~ south | region66^age + smsa | educ ~ nearc4"
    fit = pyfixest.feols(formula, card, vcov="hetero", fixef_rm="singleton")
    ols = pyfixest.feols("lwage ~ south + educ | region66^age + smsa", card, fixef_rm="singleton")
    return {
        "n": fit._N,
        "params": fit.coef().to_dict(),
        "se": fit.se().to_dict(),
        "r2": [ols._r2, ols._adj_r2, ols._r2_within],
    }


if __name__ == "__main__":
    mroz = datasets.load_mroz().dropna()
    answers = {
        "versions": {p: version(p) for p in ("doubleml", "wildboottest", "ivmodels", "pyfixest")},
        "double_ml": double_ml(),
        "wild": wild(mroz),
        "subvector": subvector(mroz),
        "fixed_effects": fixed_effects(datasets.load_card().query("exper > 5 and black == 1")),
    }
    Path(__file__).with_name("modern.json").write_text(json.dumps(answers) + "\n")
