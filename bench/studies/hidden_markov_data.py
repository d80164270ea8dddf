"""Held-out predictions on three public panels, against a logistic regression for each site."""

import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import netfield as nf
from bench.harness import data_dir
from bench.report import Table, with_error

FOLDS = 3
PANELS = {
    "PBC": ("pbc_visits.csv", "day", ["ascites", "hepato", "spiders", "edema"]),
    "PAQUID": ("paquid_visits.csv", "years", ["cognition", "dependency", "depression", "dementia"]),
    "Wages": ("wage_panel.csv", "year", ["married", "union", "poorhlth", "manuf"]),
}


def read(file, time, sites):
    table = pd.read_csv(data_dir() / file).sort_values(["id", time], ignore_index=True)
    table[sites] = np.ceil(table[sites])  # edema has a grade of 0.5
    return table


def advised_fits(panel, rng):
    """Return the default fit, the fit at the end of its advice, and the settings that it took."""
    model, settings = nf.HiddenMarkovNetwork(), {}
    first = fit = model.fit(panel, rng=rng)
    while fit.advice:
        settings |= fit.advice
        fit = model.replace(**settings).fit(panel, rng=rng)
    return first, fit, settings


def regression_risks(table, time, sites, held):
    """Regress each site on every site's last record and the log of the gap."""
    by_subject = table.groupby("id")
    last = by_subject[sites].ffill().groupby(table["id"]).shift()
    features = last.fillna(last[~held].mean()).assign(gap=np.log(by_subject[time].diff()))
    later, risks = features["gap"].notna(), pd.DataFrame(np.nan, table.index, sites)
    for site in sites:
        used = later & ~held & table[site].notna()
        fit = LogisticRegression(C=100, max_iter=1000).fit(features[used], table[site][used])
        risks.loc[later, site] = fit.predict_proba(features[later])[:, 1]
    return risks[held].to_numpy()


def held_out_scores(table, time, sites, rng):
    """Return each subject's cells and summed log scores, and the settings that were advised."""
    subject = table["id"].factorize()[0]
    fold = rng.permutation(subject.max() + 1)[subject] % FOLDS
    risks = {name: np.empty((len(table), len(sites))) for name in ("peer", "default", "advised")}
    advised = set()
    for held in (fold == each for each in range(FOLDS)):
        train, test = (
            nf.Panel.from_wide(table[rows], subject="id", time=time, sites=sites)
            for rows in (~held, held)
        )
        first, last, settings = advised_fits(train, rng)
        risks["default"][held], risks["advised"][held] = first.predict(test), last.predict(test)
        risks["peer"][held] = regression_risks(table, time, sites, held)
        advised |= set(settings)
    states = table[sites].to_numpy()
    row, site = np.nonzero(~np.isnan(states) & table["id"].duplicated().to_numpy()[:, None])
    scores = {
        name: np.log(np.where(states == 1, risk, 1 - risk)[row, site])
        for name, risk in risks.items()
    }
    return pd.DataFrame(scores).assign(cells=1).groupby(subject[row]).sum(), advised


def table():
    rows, failures = [], []
    for name, (file, time, sites) in PANELS.items():
        with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
            rng = np.random.default_rng(27)
            sums, advised = held_out_scores(read(file, time, sites), time, sites, rng)
        means = sums.sum() / sums["cells"].sum()
        gain = means["advised"] - means["peer"]
        spread = sums["advised"] - sums["peer"] - gain * sums["cells"]
        rows.append(
            {
                "Panel": name,
                "Regression": f"{means['peer']:.3f}",
                "Default": f"{means['default']:.3f}",
                "Advised": f"{means['advised']:.3f}",
                "Gain over regression": with_error(
                    gain, np.linalg.norm(spread) / sums["cells"].sum()
                ),
                "Advised in some fold": ", ".join(f"`{each}`" for each in sorted(advised)),
            }
        )
        failures += [f"{name}: the advised fit scores below the regression"] * int(gain <= 0)
    note = (
        f"The mean log probability of a held-out subject's records after its first visit, in "
        f"{FOLDS} folds; higher is better. In each fold the fit's advice is followed to its end. "
        "The regression is logistic, for each site, on all sites' last records and the log gap."
    )
    return Table("Held-out scores on public data", rows, note, failures)
