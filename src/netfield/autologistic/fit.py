"""The result of fitting the autologistic network."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from netfield.autologistic.checking import diagnostics
from netfield.autologistic.misfit import subjects_differ
from netfield.autologistic.prediction import Forecaster
from netfield.autologistic.process import AutologisticProcess
from netfield.autologistic.transitions import refuse_recovery
from netfield.autologistic.variance import joint_uncertainty
from netfield.containers.container import record_of, require_container
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import require_panel_size
from netfield.inference.check import Diagnostics
from netfield.inference.estimates import Estimates
from netfield.inference.forecasts import forecast_table
from netfield.inference.summary import Summary
from netfield.networks.edges import edge_table, thinned, to_networkx
from netfield.onsets.fit import IGNORED_DEATHS, PLOT_KINDS, LassoNetworkFit
from netfield.plots.network import heat_map, network_drawing
from netfield.runtime.arrays import Floats
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import CovariateValues, Positions

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutologisticFit(LassoNetworkFit):
    """A fitted autologistic network. ``params`` holds the bias-corrected estimates.

    Attributes
    ----------
    process : AutologisticProcess
        The corrected estimates. An effect that is not estimable is 0 there; under
        ``method="paper"`` it has the lasso's value.
    penalized : AutologisticProcess
        The lasso's sparse estimate. It is the less noisy, so predictions come from it.
    """

    process: AutologisticProcess
    penalized: AutologisticProcess
    _baselines: Estimates

    @property
    def baselines(self) -> pd.DataFrame:
        """By site: the baseline's ``estimate`` and ``se``, and ``lower`` and ``upper`` at 95%.

        A baseline is the logit of kappa over a typical gap, with every covariate at 0.
        """
        return self._baseline_table(0.05)

    def _baseline_table(self, alpha: float) -> pd.DataFrame:
        table = self._baselines.table(alpha).drop(columns="pvalue")
        return table.set_axis(self.process.sites.rename("site"))

    def forecast(
        self,
        panel: Panel | None = None,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        draws: int = 500,
        rng: Rng = 0,
    ) -> Floats:
        """Return each site's probability of being 1 at the visits after each subject's last.

        It comes from ``penalized``, and is exact for one step with up to 20 sites at 0, and for
        more steps with up to 13. Past that it is approximate, with a ``SamplingWarning``. If the
        law expects cascades of onsets that the fitted data lack, it leaves them out, and warns.

        Parameters
        ----------
        panel : Panel, optional
            The subjects' histories; by default the fitted ones.
        steps : int
            Each is a typical gap long, unless ``covariates`` has a ``gap``.
        covariates : mapping, optional
            Future values: for each subject, for each step, or (subjects, steps). The others keep
            their last values, and the time moves on.
        draws : int
            Paths to sample for a subject, where that is needed.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (subjects, steps, sites)
            In the panel's order.
        """
        panel = self._panel if panel is None else panel
        require_container(panel, Panel, "forecast")
        given = record_of(panel)
        steps, draws = count(steps, "steps"), count(draws, "draws")
        rows = len(given.subjects) * steps
        require_panel_size(rows, len(given.sites), "Lower steps=, or take some subjects at a time.")
        require_panel_size(draws, len(given.sites), "Lower draws=.")

        def risks() -> Floats:
            visits, places = self._forecaster.read(given)
            outlook = self._forecaster.outlook(visits, steps, covariates)
            return self._forecaster.after(outlook, self._prevalence, draws, rng)[..., places]

        return attend(risks, max(given.states.size, rows * len(given.sites)))

    def forecast_table(
        self,
        panel: Panel | None = None,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        draws: int = 500,
        alpha: float = 0.05,
        rng: Rng = None,
    ) -> pd.DataFrame:
        """Tabulate ``forecast``, with intervals that count the uncertainty of the parameters.

        The lasso's risks are shrunk, so an interval lies around the risk at the corrected
        estimates. It is stretched, if need be, to hold the lasso's.

        Parameters
        ----------
        panel, steps, covariates, draws
            As for ``forecast``.
        alpha : float
            One minus the level of the intervals.
        rng : int or numpy.random.Generator, optional
            By default a fixed seed, so that the table repeats.

        Returns
        -------
        DataFrame
            ``subject``, ``horizon`` (the step), ``site``, ``risk``, ``lower`` and ``upper``.
        """
        data, run = self._panel if panel is None else panel, Run(0 if rng is None else rng)
        risk = self.forecast(data, steps, covariates, draws=draws, rng=run.rng)

        def tabulate() -> pd.DataFrame:
            terms, coef = self.process._terms, self.process._forecaster.coef
            visits, places = self._forecaster.read(record_of(data))
            given = (
                self._forecaster.outlook(visits, steps, covariates),
                self._prevalence,
                draws,
                run.rng,
            )

            def moved(shift: Floats) -> Floats:
                forecaster = replace(self._forecaster, terms=terms, coef=coef + shift, repeats=True)
                return forecaster.after(*given)[..., places]

            horizons = pd.RangeIndex(1, risk.shape[1] + 1)
            labels = {"subject": data.subjects, "horizon": horizons, "site": data.sites}
            errors = joint_uncertainty(terms, self._estimates, self._baselines)
            return forecast_table(labels, risk, moved, errors, alpha, run, moved(0 * coef))

        return attend(tabulate, max(risk.size, self._estimates.covariance.size))

    @cached_property
    def _forecaster(self) -> Forecaster:
        """What predictions come from."""
        return self.penalized._forecaster.checked_against(record_of(self._panel))

    @cached_property
    def _prevalence(self) -> Floats:
        return record_of(self._panel).first_prevalence()

    def _risks(self, data: Panel) -> Floats:
        visits, places = self._forecaster.read(record_of(data))
        return self._forecaster.predict(visits, self._prevalence)[:, places]

    def _log_scores(self, data: Panel) -> Floats:
        visits = record_of(data)
        refuse_recovery(visits, visits.known_since(1))
        return super()._log_scores(data)

    def _diagnostics(self, data: Panel) -> Diagnostics:
        return diagnostics(
            self.process._forecaster, record_of(data), subjects_differ(self.warnings)
        )

    def _corrected_edges(self, alpha: float) -> pd.DataFrame:
        terms = self.process._terms
        rows = np.arange(terms.n_beta, len(terms.names))
        first, second = (np.tile(end, len(terms.kinds)) for end in (terms.source, terms.target))
        kinds = np.repeat(terms.kinds, len(terms.source))
        return edge_table(self._estimates, rows, terms.sites, first, second, alpha, kinds)

    def _lasso_effects(self) -> Floats:
        return self.penalized._values[self.process._terms.n_beta :]

    def to_networkx(self, fdr: float | None = None, top: int | None = None) -> "networkx.Graph":
        """Export the network.

        Parameters
        ----------
        fdr : float, optional
            Link the pairs with an effect at this false discovery rate. By default, those that the
            lasso kept.
        top : int, optional
            Keep only this many of those effects, the largest.

        Returns
        -------
        networkx.Graph
            Each edge has the attributes ``eta0`` and ``eta1`` (``eta``, if lagged) of ``process``.
        """
        process = self.process
        pairs = self._kept_edges(fdr, top)[["source", "target"]].drop_duplicates()
        first, second = (process.sites.get_indexer(pd.Index(pairs[end])) for end in pairs)
        effects = zip(process._terms.kinds, (process.eta0, process.eta1), strict=False)
        table = pairs.assign(**{kind: matrix[first, second] for kind, matrix in effects})
        return to_networkx(table, process.sites)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["network", "heatmap", "path"] = "network",
        effect: Literal["eta0", "eta1", "eta"] | None = None,
        fdr: float | None = 0.05,
        top: int | None = None,
        positions: Positions | None = None,
        layout: Literal["auto", "ring", "spring"] = "auto",
    ) -> "Axes":
        """Draw the network, a heat map of its effects, or the choice of the penalty.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"network", "heatmap", "path"}
        effect : {"eta1", "eta0"}, optional
            Which to show; by default eta1, the effect of a site that is already 1.
        fdr : float or None
            The network shows the effects at this false discovery rate; with None, those that the
            lasso kept.
        top : int, optional
            Draw only this many of those effects, the largest.
        positions : mapping or array_like, optional
            Each site's (x, y) in the network, such as its place on a body map.
        layout : {"auto", "ring", "spring"}
            How the sites are placed, without ``positions``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        one_of(kind, "kind", PLOT_KINDS)
        terms = self.process._terms
        drawn = effect or terms.kinds[-1]
        one_of(drawn, "effect", terms.kinds)
        if kind == "path":
            return self._choice.plot(ax)
        sites = terms.sites.tolist()
        if kind == "heatmap":
            matrix = terms.matrices(self._estimates.values)[terms.kinds.index(drawn)]
            found = self.edges()["fdr" if fdr is not None else "penalized"].to_numpy()
            marks = found != 0 if fdr is None else found <= number(fdr, "fdr", 0.0, 1.0)
            significant = terms.matrices(marks.astype(float))[terms.kinds.index(drawn)] > 0
            return heat_map(matrix, sites, label=drawn, significant=significant, ax=ax)
        edges = self._kept_edges(fdr)
        shown = thinned(edges[edges["kind"] == drawn], None, top)
        return network_drawing(shown, sites, positions=positions, layout=layout, label=drawn, ax=ax)

    def _report(self, alpha: float) -> Summary:
        terms = self.process._terms
        tables = {"Covariates": self._estimates.table(alpha, range(terms.n_beta))}
        if not terms.predictors.shared_baseline:
            tables["Baselines"] = self._baseline_table(alpha).rename_axis(None).rename(index=str)
        notes = [IGNORED_DEATHS] * ("Ignored deaths" in self._facts)
        if terms.clock.power is not None:
            notes.append(
                "The onsets contradict a constant hazard over each gap, so their odds were fitted "
                "in proportion to a power of the gap. One near 0 or below suggests that those who "
                "are worse come sooner; it does not tell the risk of waiting longer."
            )
        if self._facts["Method"] == "paper":
            notes.append("The published intervals can cover too rarely, above all for beta.")
            if self._facts["Subjects"] < terms.size:
                notes.append(
                    "There are fewer subjects than parameters, so the standard errors, which come "
                    "from the variation between subjects, may be too small."
                )
        title = "Lagged autologistic network" if terms.lagged else "Autologistic network"
        facts = {**self._facts, "Penalty": self._choice.describe()}
        return Summary(title, facts, tables | self._edge_section(alpha), notes)
