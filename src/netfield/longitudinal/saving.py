"""What the file of a longitudinal fit keeps: no sample, and no subject's rate or level."""

from typing import Any

import numpy as np

from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.parts import Composition, NodeLayout
from netfield.inference.saving.parts import (
    keep_clock,
    keep_design,
    keep_path,
    restore_clock,
    restore_design,
    restore_path,
)
from netfield.inference.saving.values import Record, Section, tagged, tagged_labels
from netfield.kernels.precision.solver import GlassoResult
from netfield.longitudinal.edge_tests import EdgeTests
from netfield.longitudinal.fit import LongitudinalFit
from netfield.longitudinal.law import LinearPredictor, LongitudinalLaw
from netfield.longitudinal.model import LongitudinalGlasso
from netfield.longitudinal.process import LongitudinalProcess
from netfield.runtime.arrays import Floats
from netfield.tables.columns.fitted_times import FittedTimes

FIT, MODEL = LongitudinalFit, LongitudinalGlasso


def _keep_law(law: LongitudinalLaw) -> Record:
    return {
        "nodes": tagged_labels(law.nodes.names),
        "variables": law.nodes.shown,
        "compositions": [
            {"members": each.members, "reference": each.reference}
            for each in law.nodes.compositions
        ],
        "censors_zeros": law.censors_zeros,
        "precision": law.precision,
        "mean_design": keep_design(law.mean.recipe),
        "mean": law.mean.coef,
        "rate_design": keep_design(law.rate.recipe),
        "log_rate": law.rate.coef,
        "rates_by_subject": law.by_subject,
        "rates_by_variable": law.speeds,
        "nugget": law.nugget,
        "power": law.power,
        "loadings": law.loadings,
        "level_ratio": law.level,
        "level_precision": law.level_precision,
        "subject_column": tagged(law.keys[0]),
        "time_column": tagged(law.keys[1]),
        "clock": keep_clock(law.timescale),
    }


def _one_or_each(saved: Section, key: str, p: int) -> Floats | float:
    return saved.floats(key, p) if np.ndim(saved.value(key)) else saved.number(key)


def _restore_law(saved: Section) -> LongitudinalLaw:
    p = len(names := saved.labels("nodes"))
    compositions = tuple(
        Composition(each.positions("members", p), each.optional(each.count, "reference", 0, p - 1))
        for each in saved.sections("compositions")
    )
    mean, rate = (restore_design(saved.section(key)) for key in ("mean_design", "rate_design"))
    return LongitudinalLaw(
        nodes=NodeLayout(names, saved.positions("variables", p), compositions),
        precision=saved.floats("precision", p, p),
        mean=LinearPredictor(saved.floats("mean", len(mean.names), p), mean),
        rate=LinearPredictor(saved.floats("log_rate", len(rate.names)), rate),
        by_subject=saved.flag("rates_by_subject"),
        speeds=saved.optional(saved.floats, "rates_by_variable", p),
        nugget=_one_or_each(saved, "nugget", p),
        power=saved.count("power", 0, 2),
        keys=(saved.value("subject_column"), saved.value("time_column")),
        timescale=FittedTimes(**restore_clock(saved.section("clock"))),
        censors_zeros=saved.flag("censors_zeros"),
        loadings=saved.optional(saved.floats, "loadings", p, None),
        level=_one_or_each(saved, "level_ratio", p),
        level_precision=saved.optional(saved.floats, "level_precision", p, p),
    )


def _keep_network(tests: EdgeTests, network: GlassoResult) -> Record:
    return {
        "selected": {
            "source": network.source,
            "target": network.target,
            "precision": network.values,
            "diagonal": network.diagonal,
        },
        "tests": {
            "source": tests.source,
            "target": tests.target,
            "z": tests.z,
            "se": tests.error,
            "degrees_of_freedom": tests.freedom,
        },
    }


def _restore_network(saved: Section, p: int) -> tuple[EdgeTests, GlassoResult]:
    tests, selected = saved.section("tests"), saved.section("selected")
    tested, edges = tests.pairs(p), selected.pairs(p)
    z, error = (tests.floats(key, len(tested[0])) for key in ("z", "se"))
    diagonal, values = selected.floats("diagonal", p), selected.floats("precision", len(edges[0]))
    return (
        EdgeTests(*tested, z, error, tests.number("degrees_of_freedom")),
        GlassoResult(diagonal, *edges, values, np.nan, np.nan, 0, True),  # no solver ran here
    )


def keep(fit: LongitudinalFit) -> Record:
    facts, censored, remarks = fit._findings
    between = fit._between_network
    return {
        "facts": tagged(facts),
        "remarks": remarks,
        "censored_share": censored,
        "process": _keep_law(fit._law),
        "log_likelihood": fit.loglik,
        "path": keep_path(fit._path),
        "within": _keep_network(fit._tests, fit._network),
        "stability": fit._stability,
        "between": None if between is None else _keep_network(*between),
        "loadings": fit._loadings,
        "mean_se": fit._mean_errors[0],
        "mean_degrees_of_freedom": fit._mean_errors[1],
    }


def restore(saved: Section) -> dict[str, Any]:
    law, path = _restore_law(saved.section("process")), restore_path(saved.section("path"))
    p, shape = len(law.precision), (len(law.mean.coef), len(law.nodes.shown))
    tests, network = _restore_network(saved.section("within"), p)
    between = saved.optional(saved.section, "between")
    remarks = list(saved.texts("remarks"))
    return {
        "_container": Longitudinal,
        "process": LongitudinalProcess._of(law),
        "penalty": path.penalty,
        "loglik": saved.number("log_likelihood"),
        "_findings": (saved.mapping("facts"), saved.number("censored_share"), remarks),
        "_path": path,
        "_tests": tests,
        "_network": network,
        "_stability": saved.optional(saved.floats, "stability", network.n_edges),
        "_between_network": None if between is None else _restore_network(between, p),
        "_loadings": saved.floats("loadings", shape[1], None),
        "_mean_errors": tuple(
            saved.floats(key, *shape) for key in ("mean_se", "mean_degrees_of_freedom")
        ),
    }
