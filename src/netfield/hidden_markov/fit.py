"""The result of fitting the hidden Markov network."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.containers.container import cells_of, holding, record_of
from netfield.containers.panel.panel import Panel
from netfield.hidden_markov.chains import require_possible
from netfield.hidden_markov.checking import diagnostics
from netfield.hidden_markov.intervals import risk_table
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.check import Diagnostics
from netfield.inference.summary import Summary
from netfield.networks.edges import edge_table, thinned, to_networkx
from netfield.onsets.fit import IGNORED_DEATHS, PLOT_KINDS, LassoNetworkFit
from netfield.plots.network import heat_map, network_drawing
from netfield.plots.states import decoded_states, subtype_profiles
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import listing
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, one_of
from netfield.tables.inputs import CovariateValues, Label, Positions
from netfield.tables.labelled import site_positions

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

_DECODING_ROUNDS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HiddenMarkovFit(LassoNetworkFit):
    """A fitted hidden Markov network. ``params`` holds the bias-corrected estimates.

    Without ``rng``, its methods that sample use a seed from the fit, and so repeat their results.

    Attributes
    ----------
    process : HiddenMarkovProcess
        The corrected estimates, and the lasso's where one is not estimable.
    penalized : HiddenMarkovProcess
        The lasso's own sparse estimate.
    log_likelihood : float
        Of the later visits and any deaths, given each subject's first visit. NaN where the
        likelihood was sampled, and under ``method="paper"``.
    """

    process: HiddenMarkovProcess
    penalized: HiddenMarkovProcess
    log_likelihood: float
    _seed: int
    _onsets: Ints | None  # as Viterbi training left them
    _monte_carlo_error: Floats
    _known_rates: tuple[str, ...]
    _frailty: Floats
    _subtypes: Floats

    @property
    def monte_carlo_error(self) -> "pd.Series[float]":
        """The part of each standard error that is due to sampling; 0 where nothing was sampled."""
        return self._estimates.series(self._monte_carlo_error)

    @property
    def frailty(self) -> "pd.Series[float]":
        """Each subject's effect on its onsets, as a posterior mean; 0 without ``frailty=True``."""
        return pd.Series(self._frailty, self._panel.subjects, name="frailty", copy=True)

    @property
    def subtypes(self) -> pd.DataFrame:
        """Each subject's probability of each subtype. They are numbered from 1, the commonest."""
        numbers = pd.RangeIndex(1, self._subtypes.shape[1] + 1, name="subtype")
        return pd.DataFrame(self._subtypes, self._panel.subjects, numbers, copy=True)

    @property
    def initial_params(self) -> pd.DataFrame:
        """The log odds of starting at 1: a row a site, and a column for each of its covariates.

        The column ``frailty``, if any, is the change for a standard deviation of the frailty, and
        ``subtype[2]`` that subtype's departure from the mean. With ``initial="pairs"`` each site
        has a column too: its log odds ratio on the sites that are rarer at the first visit, else 0.
        """
        spec = self.process._spec
        names = [*spec.initial_recipe.names, *["frailty"] * spec.frailty]
        names += [f"subtype[{subtype}]" for subtype in range(2, spec.subtypes + 1)]
        names += spec.sites.tolist() * (spec.first_order is not None)
        return pd.DataFrame(self.process._coefficients.initial.T, self.process.sites, names)

    def _risks(self, data: Panel) -> Floats:
        return self.process._predictions(data, self._seed)

    def _diagnostics(self, data: Panel) -> Diagnostics:
        return diagnostics(self.process, data, self._seed)

    def _corrected_edges(self, alpha: float) -> pd.DataFrame:
        spec = self.process._spec
        rows = np.arange(spec.n_free, spec.layout.size)
        return edge_table(self._estimates, rows, spec.sites, spec.source, spec.target, alpha)

    def _lasso_effects(self) -> Floats:
        return self.penalized.effect[self.process._spec.source, self.process._spec.target]

    def _given(self, panel: Panel | None) -> Panel:
        return self._panel if panel is None else panel

    def posterior(
        self, panel: Panel | None = None, *, draws: int = 1000, rng: Rng = None
    ) -> Floats:
        """Return the probability that each hidden state is 1, given all of a subject's visits.

        Parameters
        ----------
        panel : Panel, optional
            New subjects; by default the fitted ones.
        draws : int
            Sweeps of the Gibbs sampler to average over, where the sites are too many to be exact.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            Shaped like ``panel.states``; NaN only after a subject's last visit.
        """
        seed = self._seed if rng is None else rng
        return self.process.posterior(self._given(panel), draws=draws, rng=seed)

    def states(self, panel: Panel | None = None, *, draws: int = 1000, rng: Rng = None) -> Floats:
        """Return the most probable hidden states, which go from 1 to 0 only with recovery.

        By default a state is 1 where ``posterior`` is above one half. Under ``method="paper"`` they
        are Viterbi paths, each site's given the others'.

        Parameters
        ----------
        panel : Panel, optional
            New subjects; by default the fitted ones.
        draws : int
        rng : int or numpy.random.Generator, optional
            As for ``posterior``.

        Returns
        -------
        ndarray
            Zeros and ones, shaped like ``panel.states``; NaN only after a subject's last visit.
        """
        if self._onsets is None:
            return np.round(self.posterior(panel, draws=draws, rng=rng))
        data, onsets = self._given(panel), self._onsets
        chains, grid, places = self.process._chains(data)
        if not self._is_fitted(data):
            require_possible(chains.visits, self.process._coefficients.rates)
            onsets = chains.first_observed_onsets()
            for _ in range(_DECODING_ROUNDS):  # a fixed number, since two sites can alternate
                onsets = chains.viterbi_onsets(self.process._coefficients, onsets)
        return record_of(data).padded(chains.states(onsets)[grid.recorded][:, places])

    def forecast(
        self,
        panel: Panel | None = None,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        after: ArrayLike | None = None,
        draws: int = 500,
        rng: Rng = None,
    ) -> Floats:
        """Return each site's probability of truly being 1 at times after a subject's last visit.

        A visit at which everything is missing still counts as a visit. A subject's forecast uses
        what its own visits say about its frailty and subtype. Where deaths were modelled it is the
        probability of being alive with the site at 1, as it stood at the last visit.

        Parameters
        ----------
        panel : Panel, optional
            The subjects' noisy histories; by default the fitted ones.
        steps : int
            In continuous time a step is the median gap between the fitted visits.
        covariates : mapping, optional
            Future values: for each subject, for each step, or (subjects, steps). The others keep
            their last values, and the time moves on.
        after : float or array_like, optional
            Increasing times after each subject's last visit (in days, for dates), in place of
            ``steps``. On a grid they must be whole numbers of steps.
        draws : int
            Histories and futures to average over, where the sites are too many to be exact.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (subjects, steps, sites)
        """
        seed = self._seed if rng is None else rng
        return self.process.forecast(
            self._given(panel), steps, covariates, after=after, draws=draws, rng=seed
        )

    def forecast_table(
        self,
        panel: Panel | None = None,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        after: ArrayLike | None = None,
        draws: int = 500,
        alpha: float = 0.05,
        rng: Rng = None,
    ) -> pd.DataFrame:
        """Tabulate ``forecast``, with intervals that count the uncertainty of ``params``.

        Parameters
        ----------
        panel, steps, covariates, after, draws, rng
            As for ``forecast``.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``subject``, ``horizon`` (the step, or the time from ``after``), ``site``, ``risk``,
            ``lower`` and ``upper``. Where deaths were modelled, the site "death" has the risk of
            having died by then, for a subject who was alive at its last visit.
        """
        data, run = self._given(panel), Run(self._seed if rng is None else rng)
        given = data, count(steps, "steps"), covariates, after, count(draws, "draws"), alpha, run
        return attend(lambda: risk_table(self.process, self._estimates, *given), cells_of(data))

    def to_networkx(self, fdr: float | None = None, top: int | None = None) -> "networkx.Graph":
        """Export the network.

        Parameters
        ----------
        fdr : float, optional
            Keep the effects at this false discovery rate. By default, those that the lasso kept.
        top : int, optional
            Keep only so many of those, the largest.

        Returns
        -------
        networkx.DiGraph
            With the columns of ``edges()`` as attributes.
        """
        return to_networkx(self._kept_edges(fdr, top), self.process.sites, directed=True)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["network", "heatmap", "path", "states", "subtypes"] = "network",
        fdr: float | None = 0.05,
        top: int | None = None,
        positions: Positions | None = None,
        subject: Label = None,
        layout: Literal["auto", "ring", "spring"] = "auto",
    ) -> "Axes":
        """Draw the network, a heat map of it, the choice of the penalty, or a subject's states.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"network", "heatmap", "path", "states", "subtypes"}
            The network shows effects on death too. "subtypes" draws each one's baselines.
        fdr : float or None
            The network shows the effects at this false discovery rate; with None, those that the
            lasso kept. The heat map marks them.
        top : int, optional
            Keep only so many of those, the largest.
        positions : mapping or array_like, optional
            Each site's (x, y) in the network, such as its place on a body map.
        subject : optional
            Whose observed and decoded states to show; by default the first subject's.
        layout : {"auto", "ring", "spring"}
            How the sites are placed, without ``positions``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        one_of(kind, "kind", (*PLOT_KINDS, "states", "subtypes"))
        spec = self.process._spec
        sites = spec.sites.tolist()
        if kind == "path":
            return self._choice.plot(ax)
        if kind == "states":
            return self._plot_states(subject, ax)
        if kind == "subtypes":
            return self._plot_subtypes(ax)
        edges = self._kept_edges(fdr, top)
        if kind == "heatmap":
            matrix = spec.layout.table(self._estimates.values[: spec.layout.size])[-len(sites) :]
            kept = np.zeros(matrix.shape, dtype=bool)
            kept[spec.source[edges.index], spec.target[edges.index]] = True
            return heat_map(matrix, sites, directed=True, significant=kept, ax=ax)
        if spec.death and positions is None:  # a body map has no place for it
            name = "death" if "death" not in sites else "death (recorded)"
            edges, sites = pd.concat([edges, self._effects_on_death(name, fdr)]), [*sites, name]
        return network_drawing(
            edges, sites, directed=True, positions=positions, layout=layout, label="effect", ax=ax
        )

    def _effects_on_death(self, name: str, fdr: float | None) -> pd.DataFrame:
        spec, n = self.process._spec, len(self.process.sites)
        rows, nodes = np.r_[spec.parts.death][-n:], [*spec.sites, name]
        table = edge_table(self._estimates, rows, nodes, np.arange(n), np.full(n, n), 0.05)
        return thinned(table.dropna(subset="estimate"), fdr, None)

    def _plot_subtypes(self, ax: "Axes | None") -> "Axes":
        spec, effects = self.process._spec, self.process._coefficients.subject_effects
        if effects is None or spec.subtypes == 1:
            raise ValueError("This fit has one subtype, so there are none to draw. Set subtypes=.")
        return subtype_profiles(
            effects.shifts[:, 1], np.exp(effects.log_shares), spec.sites.tolist(), ax
        )

    def _plot_states(self, subject: Label, ax: "Axes | None") -> "Axes":
        visits = record_of(self._panel)
        i = 0 if subject is None else site_positions([subject], visits.subjects, "subject")[0]
        rows = range(visits.starts[i], visits.starts[i + 1])
        # Subjects are independent, but Viterbi training left its paths for all of them together.
        alone = holding(Panel, visits.take(np.array([i])))
        hidden = self.states(alone)[0] if self._onsets is None else self.states()[i, : len(rows)]
        labels = [visits.time_label(row) for row in rows]
        ax = decoded_states(
            alone.states[0], hidden, visits.sites.tolist(), times=labels, at=alone.times[0], ax=ax
        )
        remarks, chances = [], self._subtypes[i]
        if len(chances) > 1:
            remarks.append(f"subtype {chances.argmax() + 1} with probability {chances.max():.2f}")
        if visits.ends is not None and visits.died is not None and visits.died[i]:
            lived = visits.ends.time[i] - visits.times.values[rows[-1]]
            remarks.append(
                f"died {lived:.3g}{' days' * (visits.times.kind == 'date')} after the last visit"
            )
        ax.set_title("; ".join(remarks), loc="left", fontsize="medium")
        return ax

    def _report(self, alpha: float) -> Summary:
        spec, table = self.process._spec, self._estimates.table(alpha)
        parts = spec.parts
        tables = {
            "Baselines and covariates": table.iloc[: spec.n_free],
            "Error rates": table.iloc[parts.rates].drop(columns="pvalue"),
            "Recovery": table.iloc[parts.recovery].drop(columns="pvalue"),
            "Death, in log hazards": table.iloc[parts.death],
            "Shares of the subtypes": table.iloc[parts.shares].drop(columns="pvalue"),
        }
        tables = {heading: rows for heading, rows in tables.items() if len(rows)}
        notes = []
        if spec.continuous:
            notes.append("Baselines are log hazards, and effects are log hazard ratios.")
        if spec.subtypes > 1:
            notes.append(
                "A baseline is the plain mean over the subtypes, and subtype[2,a] is the second's "
                "departure from it. Subtypes can always be fitted, so their p-values do not show "
                "that they exist."
            )
        if "Ignored deaths" in self._facts:
            notes.append(IGNORED_DEATHS)
        if self._known_rates:
            notes.append(f"Fixed, and so without a standard error: {listing(self._known_rates)}.")
        if self._onsets is not None:
            notes.append(
                "The data identify effect = (eta0 + eta1) / 2; the penalty alone decides its split "
                "into eta0 and eta1. The intervals take the decoded states as known, and cover "
                "too rarely."
            )
        tables |= self._edge_section(alpha)
        return Summary("Hidden Markov network", self._facts, tables, notes)
