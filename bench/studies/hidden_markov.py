"""Stochastic EM beside Algorithm 1 of Shin et al. (2021), whose paper has no simulation study."""

import netfield as nf
from bench.report import Table
from bench.studies.calibration import pooled

PROCESS = nf.designs.hidden_markov()
TRUTH = PROCESS.params
EFFECTS = TRUTH.index[TRUTH.index.str.startswith("effect")]
GROUPS = {
    "effects of 1.5": EFFECTS[TRUTH[EFFECTS] == 1.5],
    "effects of 0.7": EFFECTS[TRUTH[EFFECTS] == 0.7],
    "all effects": EFFECTS,
    "baselines of -2.8": TRUTH.index[TRUTH == -2.8],
    "false positive, 0.1": ["false_positive"],
    "false negative, 0.1": ["false_negative"],
}
ALLOWED_BIAS = {"effects of 1.5": 0.075, "effects of 0.7": 0.035}
ALLOWED_BIAS |= {"false positive, 0.1": 0.01, "false negative, 0.1": 0.01}


def tables(quick, n_jobs):
    rows, unconverged, failures = [], [], []
    for method, n_subjects, n in (
        ("corrected", 926, 300),
        ("paper", 926, 100),
        ("corrected", 300, 50),
    ):
        n, model = 4 if quick else n, nf.HiddenMarkovNetwork(method=method)

        def one(rng, model=model, n_subjects=n_subjects):
            fit = model.fit(PROCESS.simulate(n_subjects, 7, rng=rng), rng=rng)
            return fit, {"converged": float(fit.converged)}

        study = nf.replicate(one, n, rng=2021, n_jobs=n_jobs)
        label = "default" if method == "corrected" else 'method="paper"'
        estimates, checked = study.estimates, not quick and (label, n_subjects) == ("default", 926)
        failures += [f"{label}: {len(study.failures)} replicates failed"] * bool(
            len(study.failures)
        )
        unconverged.append(f"{int((1 - estimates['converged']).sum())} of {n}")
        for group, names in GROUPS.items():
            coverage, cells = pooled(estimates, study.bse, TRUTH, names)
            rows.append({"Fit": label, "Subjects": n_subjects, "Parameters": group, **cells})
            bias = (estimates[names] - TRUTH[names]).mean(axis=None)
            if checked and abs(bias) > ALLOWED_BIAS.get(group, float("inf")):
                failures.append(f"{group}: the bias is {bias:.3f}")
            if checked and group == "all effects" and not 0.92 <= coverage <= 0.97:
                failures.append(f"effects are covered in {coverage:.3f}")
    note = (
        "16 sites and 7 visits. In the order of the table, the fits that did not converge were "
        f"{', '.join(unconverged)}; they are included. Viterbi training often ends in a cycle."
    )
    yield Table("Estimates and 95% intervals", rows, note, failures)
