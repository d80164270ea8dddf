"""What the file of a latent network fit keeps: nothing of any node or edge."""

from typing import Any

import numpy as np

from netfield.containers.graph.graph import Graph
from netfield.inference.saving.parts import (
    keep_design,
    keep_estimates,
    restore_design,
    restore_estimates,
)
from netfield.inference.saving.values import Record, Section, tagged
from netfield.latent.estimation import USUAL_ALPHA
from netfield.latent.fit import LatentNetworkFit
from netfield.latent.model import LatentNetworkLogit
from netfield.latent.process import LatentNetworkProcess

FIT, MODEL = LatentNetworkFit, LatentNetworkLogit
_ALPHAS = (0.1, USUAL_ALPHA, 0.01)  # a profile at any other level needs the data


def keep(fit: LatentNetworkFit) -> Record:
    process = fit.process
    is_same = process._susceptibility is process._own
    return {
        "facts": tagged(fit._facts),
        "design": keep_design(process._own),
        "susceptibility_design": None if is_same else keep_design(process._susceptibility),
        "aggregate": process.aggregate,
        "process": process.params.to_numpy(),
        "log_likelihood": fit.loglik,
        "logistic": keep_estimates(fit._logistic),
        "profiles": [
            {"alpha": alpha, "pieces": np.array(fit._confidence_set(alpha), float)}
            for alpha in (_ALPHAS if fit._profiles else ())
        ],
    }


def restore(saved: Section) -> dict[str, Any]:
    own = restore_design(saved.section("design"))
    section = saved.optional(saved.section, "susceptibility_design")
    other = own if section is None else restore_design(section)
    theta = saved.floats("process", 1 + len(own.names) + len(other.names))
    aggregate = saved.text("aggregate", ("sum", "mean"))
    return {
        "_container": Graph,
        "process": LatentNetworkProcess._fitted(theta, own, other, aggregate),
        "loglik": saved.number("log_likelihood"),
        "_facts": saved.mapping("facts"),
        "_logistic": restore_estimates(saved.section("logistic")),
        "_profiles": {
            each.number("alpha"): tuple(map(tuple, each.floats("pieces", None, 2).tolist()))
            for each in saved.sections("profiles")
        },
    }
