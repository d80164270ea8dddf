"""What the files of the two panel models have in common."""

from typing import Any

from netfield.containers.panel.panel import Panel
from netfield.inference.saving.parts import (
    keep_clock,
    keep_design,
    keep_path,
    restore_clock,
    restore_design,
    restore_path,
)
from netfield.inference.saving.values import Record, Section, tagged, tagged_labels
from netfield.onsets.fit import LassoNetworkFit
from netfield.onsets.predictors import Predictors
from netfield.onsets.stacked import require_site_count
from netfield.onsets.terms import NetworkTerms, Timescale
from netfield.runtime.arrays import Ints


def keep_network(fit: LassoNetworkFit, terms: NetworkTerms) -> Record:
    return {
        "facts": tagged(fit._facts),
        "path": keep_path(fit._choice),
        "sites": tagged_labels(terms.sites),
        "source": terms.source,
        "target": terms.target,
        "design": keep_design(terms.recipe),
        "terms_by_site": terms.predictors.n_by_site,
        "shared_baseline": terms.predictors.shared_baseline,
    }


def restore_terms(saved: Section) -> tuple[Predictors, Ints, Ints]:
    sites, recipe = saved.labels("sites"), restore_design(saved.section("design"))
    require_site_count(len(sites))
    by_site = saved.count("terms_by_site", 0, len(recipe.names) - 1)
    predictors = Predictors(recipe, by_site, sites, saved.flag("shared_baseline"))
    return predictors, *saved.pairs(len(sites))


def restore_network(saved: Section) -> dict[str, Any]:
    return {
        "_container": Panel,
        "_facts": saved.mapping("facts"),
        "_choice": restore_path(saved.section("path")),
    }


def keep_timescale(timescale: Timescale) -> Record:
    covariates = {"copies_of_time": timescale.copies, "held_covariates": timescale.held}
    return keep_clock(timescale) | covariates


def restore_timescale(saved: Section) -> dict[str, Any]:
    covariates = {"copies": saved.texts("copies_of_time"), "held": saved.texts("held_covariates")}
    return restore_clock(saved) | covariates
