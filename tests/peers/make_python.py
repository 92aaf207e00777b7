"""Writes python.json. With the `bench` extra, run: python -m tests.peers.make_python"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from ivmodels import tests as iv_tests
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from linearmodels.system import IV3SLS, SUR, IVSystemGMM
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

from skgmm import datasets
from tests.peers import CARD, KLEIN, KLEIN_POOL, MROZ_TWO, empluk, klein


def pack(fit, **more):
    return {"params": fit.params.to_dict(), "se": fit.std_errors.to_dict(), **more}


def arguments(data, roles):
    exogenous = data.assign(intercept=1.0)[["intercept", *roles["exogenous"]]]
    return data["lwage"], exogenous, data[roles["endogenous"]], data[roles["instruments"]]


def single_equation(data, roles, clusters):
    parts = arguments(data, roles)
    covariances = {
        "homoskedastic": {"cov_type": "unadjusted"},
        "robust": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "clusters": data[clusters[0]]},
        "twoway": {"cov_type": "clustered", "clusters": data[clusters]},
        "bartlett": {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": 4},
    }
    models = {"2sls": IV2SLS(*parts), "liml": IVLIML(*parts), "fuller": IVLIML(*parts, fuller=1)}
    out = {
        f"{method}/{name}/{debiased}": pack(model.fit(debiased=debiased, **options))
        for method, model in models.items()
        for name, options in covariances.items()
        for debiased in (False, True)
        if not (name == "twoway" and debiased)
    }
    plain, robust = (
        models["2sls"].fit(**covariances[name]) for name in ("homoskedastic", "robust")
    )
    gmm = IVGMM(*parts).fit()
    stages = robust.first_stage.diagnostics
    out["kclass"] = pack(IVLIML(*parts, kappa=0.5).fit(cov_type="unadjusted"))
    out["weighted"] = pack(IV2SLS(*parts, weights=data["age"]).fit())
    out["gmm"] = pack(gmm, j=gmm.j_stat.stat)
    out["tests"] = {
        "sargan": plain.sargan.stat,
        "wu_hausman": plain.wu_hausman().stat,
        "regression": robust.wooldridge_regression.stat,
        "wald": robust.wald_test(formula="exper = 0, expersq = 0").stat,
        "first_stage_wald": stages["f.stat"].tolist(),
        "partial_r2": stages["partial.rsquared"].tolist(),
        "shea_r2": stages["shea.rsquared"].tolist(),
    }
    return out


def weak(data, roles):
    Z, X, C = (
        data[roles[key]].to_numpy(float) for key in ("instruments", "endogenous", "exogenous")
    )
    y, beta = data["lwage"].to_numpy(), np.array([0.1, 0.0])[: X.shape[1]]
    out = {
        "ar": iv_tests.anderson_rubin_test(Z, X, y, beta, C=C),
        "k": iv_tests.lagrange_multiplier_test(Z, X, y, beta, C=C),
        "rank": iv_tests.rank_test(Z, X, C=C),
    }
    if X.shape[1] == 1:
        out["clr"] = iv_tests.conditional_likelihood_ratio_test(Z, X, y, beta, C=C, tol=1e-10)
        inverses = {
            "ar": iv_tests.inverse_anderson_rubin_test,
            "k": iv_tests.inverse_lagrange_multiplier_test,
            "clr": iv_tests.inverse_conditional_likelihood_ratio_test,
        }
        out["sets"] = {name: ends(invert(Z, X, y, C=C)) for name, invert in inverses.items()}
    else:
        split = {"Z": Z, "X": X[:, :1], "y": y, "W": X[:, 1:], "C": C}
        out["subvector_ar"] = iv_tests.anderson_rubin_test(beta=beta[:1], **split)
        out["sets"] = {"ar": ends(iv_tests.inverse_anderson_rubin_test(**split))}
    return out


def ends(found):
    pieces = found.boundaries if hasattr(found, "boundaries") else [found._boundary()]
    if not np.size(pieces) and found(np.zeros(1)) <= 0:
        return [[-np.inf, np.inf]]
    return sorted(sorted(np.ravel(piece).tolist()) for piece in pieces)


def systems():
    data = klein().assign(intercept=1.0)
    equations = {
        name: {
            "dependent": data[name],
            "exog": data[["intercept", *roles["exogenous"]]],
            "endog": data[roles["endogenous"]],
            "instruments": data[[c for c in KLEIN_POOL if c not in roles["exogenous"]]],
        }
        for name, roles in KLEIN.items()
    }
    sur = {
        name: {key: parts[key] for key in ("dependent", "exog")}
        for name, parts in equations.items()
    }
    own = {
        name: parts | {"instruments": data[["gexpenditure", "taxes"]]}
        for name, parts in equations.items()
    }
    tied = IV3SLS(equations)
    row = pd.DataFrame(0.0, [0], tied.param_names)
    row[["consumption_cprofits", "invest_cprofits"]] = [1.0, -1.0]
    tied.add_constraints(row)
    fits = {
        "3sls": IV3SLS(equations).fit(cov_type="unadjusted"),
        "tied": tied.fit(cov_type="unadjusted"),
        "sur": SUR(sur).fit(cov_type="unadjusted"),
        "gmm": IVSystemGMM(own).fit(),
    }
    return {
        name: {
            key: {k.replace("_", ":", 1): v for k, v in part.items()}
            for key, part in pack(fit).items()
        }
        for name, fit in fits.items()
    }


def absorbed():
    out = {}
    for effects in ("firm", "firm + year"):
        for name, vcov in (
            ("homoskedastic", "iid"),
            ("robust", "hetero"),
            ("cluster", {"CRV1": "firm"}),
        ):
            formula = f"emp ~ capital | {effects} | wage ~ output"
            fit = pyfixest.feols(
                formula, empluk(), vcov=vcov, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12)
            )
            out[f"{effects}/{name}"] = {
                "params": fit.coef().to_dict(),
                "se": fit.se().to_dict(),
                "pvalue": fit.pvalue()["wage"],
            }
    return out


def exponential():
    X, y = datasets.make_count_iv(random_state=0)
    regressors, instruments = (
        sm.add_constant(X[c]).to_numpy() for c in (["x", "w"], ["w", "z0", "z1"])
    )
    cases = {
        "exponential_additive": (y.to_numpy(), lambda t, x: np.exp(x @ t)),
        "exponential_multiplicative": (
            np.zeros(len(y)),
            lambda t, x: 1 - y.to_numpy() * np.exp(-x @ t),
        ),
    }
    out = {}
    for name, (outcome, function) in cases.items():
        fit = NonlinearIVGMM(outcome, regressors, instruments, function).fit(
            np.array([0.5, 0, 0]),
            maxiter=2,
            inv_weights=instruments.T @ instruments / len(y),
            wargs={"centered": False},
            optim_method="nm",
            optim_args={"disp": 0, "xtol": 1e-11, "ftol": 1e-18, "maxiter": 10**4, "maxfun": 10**4},
        )
        out[name] = {"params": fit.params.tolist(), "se": fit.bse.tolist(), "j": fit.jtest()[0]}
    return out


if __name__ == "__main__":
    card, mroz = datasets.load_card(), datasets.load_mroz().dropna()
    answers = {
        "versions": {
            p: version(p) for p in ("linearmodels", "ivmodels", "pyfixest", "statsmodels")
        },
        "card": single_equation(card, CARD, ["age", "region66"]),
        "mroz": single_equation(mroz, MROZ_TWO, ["age", "husage"]),
        "weak": {"card": weak(card, CARD), "mroz": weak(mroz, MROZ_TWO)},
        "systems": systems(),
        "absorbed": absorbed(),
        "exponential": exponential(),
    }
    Path(__file__).with_name("python.json").write_text(json.dumps(answers) + "\n")
