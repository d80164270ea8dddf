"""The stationary Gaussian graphical model with known parameters, and its simulation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.containers.container import holding, record_of
from netfield.containers.longitudinal.longitudinal import MAX_CELLS, Longitudinal
from netfield.containers.longitudinal.measurements import measurements
from netfield.containers.longitudinal.parts import NodeLayout
from netfield.formulas.broadcast import by_row
from netfield.formulas.recipe import Recipe, known_coefficients
from netfield.inference.process import Process, Simulator
from netfield.kernels import checks
from netfield.kernels.dense import is_definite
from netfield.longitudinal.law import LinearPredictor, LongitudinalLaw, as_ratios, recorder
from netfield.runtime.arrays import Floats, Ints, read_only
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import attend
from netfield.runtime.settings import count, number, one_of
from netfield.tables.arrays import as_names, as_numbers
from netfield.tables.columns.column import as_column, fold
from netfield.tables.columns.times import to_times
from netfield.tables.inputs import ByName, CovariateValues, Labels, Values
from netfield.tables.labelled import in_site_order, sorted_square

_LARGEST_LOG_RATE = 230.0  # about the log of the largest tau that a process takes


class LongitudinalProcess(Process[Longitudinal]):
    """Repeated Gaussian samples with a known network and known rates.

    Each sample has the covariance ``inv(precision)``. Two samples of a subject, a time d apart,
    have that covariance times ``(1 - nugget) * exp(-tau * d**power)``.

    Parameters
    ----------
    precision : array_like or DataFrame
        Symmetric and positive definite. A frame names the variables.
    tau : float or array_like
        The rate; with ``rates="subject"``, its mean where all rate covariates are zero. One for
        each variable implies ``rates="variable"``.
    rates : {"shared", "subject", "variable"}
        One rate for all, each subject's own from an exponential distribution, or each variable's
        own. In the last case the variables' innovations have the precision matrix.
    rate_effects : mapping, optional
        The effect of each covariate on the log mean rate, by name. It implies ``rates="subject"``.
    power : {0, 1, 2}
    nugget : float or array_like
        The share of white noise, which must be 0 with power 0. With rates by variable there may
        be one for each.
    mean : float, array_like, mapping or DataFrame
        One number, or one a variable. A mapping, or a frame's rows, gives such coefficients by
        name, as in ``{"Intercept": 0, "time": slopes}``.
    variables : sequence, optional
        Names; 0, 1, ... by default.
    """

    _container = Longitudinal
    _law: LongitudinalLaw

    def __init__(
        self,
        precision: ArrayLike,
        tau: ArrayLike,
        *,
        rates: Literal["shared", "subject", "variable"] = "shared",
        rate_effects: ByName | None = None,
        power: int = 1,
        nugget: ArrayLike = 0.0,
        mean: ArrayLike | Mapping[str, ArrayLike] = 0.0,
        variables: Labels | None = None,
    ) -> None:
        one_of(rates, "rates", ("shared", "subject", "variable"))
        one_of(power, "power", (0, 1, 2))
        if isinstance(precision, pd.DataFrame):
            variables = list(precision.columns if variables is None else variables)
            precision = sorted_square(precision, pd.Index(variables), "precision", strict=False)
        matrix = checks.symmetric(precision, "precision")
        if not len(matrix) or not is_definite(matrix.copy()):
            raise DataError("precision must be positive definite. Raise its diagonal.")
        if variables is None:
            variables = getattr(precision, "columns", None)
        names = as_names(variables, len(matrix), "variables")
        effects = {} if rate_effects is None else dict(rate_effects)
        if "Intercept" in effects:
            raise ValueError("rate_effects takes no Intercept; tau sets it.")
        by_subject, noisiest = rates == "subject" or bool(effects), 1.0 if power else 0.0
        speeds: Floats | None = None
        nuggets: Floats | float
        if rates == "variable" or np.ndim(tau) or np.ndim(nugget):
            if by_subject:
                raise ValueError("Rates differ by subject or by variable; give one tau and nugget.")
            speeds = _by_variable(tau, names, "tau", 1e-100, 1e100)
            log_tau, nuggets = 0.0, _by_variable(nugget, names, "nugget", 0.0, noisiest)
        else:
            log_tau = np.log(number(tau, "tau", 1e-100, 1e100))
            nuggets = number(nugget, "nugget", 0.0, noisiest)
        rate = LinearPredictor(
            *known_coefficients({"Intercept": log_tau, **effects}, "rate_effects")
        )
        self._law = LongitudinalLaw(
            NodeLayout.plain(names),
            matrix,
            _known_mean(mean, names),
            rate,
            by_subject,
            speeds,
            nuggets,
            int(power),
        )

    @classmethod
    def _of(cls, law: LongitudinalLaw) -> Self:
        process = cls.__new__(cls)
        process._law = law
        return process

    @property
    def precision(self) -> Floats:
        """The inverse covariance matrix of a sample; for log-ratios, of the log abundances."""
        return read_only(self._law.nodes.block(self._law.precision))

    @property
    def variables(self) -> "pd.Index[Any]":
        """The variables' names."""
        return self._law.nodes.variables

    @property
    def tau(self) -> "float | pd.Series[float]":
        """The rate, each variable's rate, or the mean rate where all rate covariates are zero."""
        law = self._law
        if law.speeds is None:
            return float(np.exp(law.rate.coef[0]))
        return pd.Series(law.speeds, law.nodes.names.copy(), name="tau", copy=True)

    @property
    def rates(self) -> str:
        """Whether the rate is "shared", drawn by "subject", or set by "variable"."""
        law = self._law
        return "subject" if law.by_subject else "shared" if law.speeds is None else "variable"

    @property
    def power(self) -> int:
        """The power of the time between samples."""
        return self._law.power

    @property
    def nugget(self) -> "float | pd.Series[float]":
        """The share of white noise; with rates by variable, each one's."""
        law = self._law
        if law.speeds is None:
            return float(law.nugget)
        return pd.Series(law.nuggets, law.nodes.names.copy(), name="nugget")

    @property
    def mean(self) -> pd.DataFrame:
        """The coefficients of the mean: a row for each term, and a column for each variable."""
        coef, recipe = self._law.mean
        coef = self._law.nodes.express(coef)
        return pd.DataFrame(coef, list(recipe.names), self.variables, copy=True)

    @property
    def params(self) -> "pd.Series[float]":
        """The log rates or their coefficients, and any shares, named as a fit names them."""
        law = self._law
        labels, values, suffixes = list(law.rate.recipe.names), law.rate.coef, [""]
        if law.speeds is not None:
            labels, values = law.nodes.names.tolist(), np.log(law.speeds)
            suffixes = [f"[{name}]" for name in labels]
        params = dict(zip([f"log_tau[{name}]" for name in labels], values, strict=True))
        for name, shares in (("nugget", law.nugget), ("level_share", law.level / (1 + law.level))):
            if np.any(shares):
                params |= zip([name + each for each in suffixes], np.ravel(shares), strict=True)
        return pd.Series(params)

    def _range(self, place: int) -> tuple[float, float]:
        if self.params.index[place].startswith("log_tau"):
            return -_LARGEST_LOG_RATE, _LARGEST_LOG_RATE
        return 0.0, 1.0

    def _with_params(self, values: Floats) -> Self:
        law, kinds = self._law, self.params.index.str.split("[").str[0]
        rates, nugget, share = (values[kinds == k] for k in ("log_tau", "nugget", "level_share"))
        if law.speeds is None:
            law = replace(law, rate=law.rate._replace(coef=rates))
        else:
            law = replace(law, speeds=np.exp(rates))
        if len(nugget):
            law = replace(law, nugget=nugget if np.ndim(law.nugget) else float(nugget[0]))
        if not share.any():
            return self._of(replace(law, level=0.0, level_precision=None))
        if np.any((share == 0) | (share == 1)):
            raise ValueError("A level_share must be below 1, and above 0 unless all are 0.")
        level = share / (1 - share)
        return self._of(replace(law, level=level if np.ndim(law.level) else float(level[0])))

    def simulate(
        self,
        n_subjects: int | None = None,
        n_visits: int | Iterable[int] = 10,
        *,
        times: Values | None = None,
        covariates: CovariateValues | None = None,
        rng: Rng = None,
    ) -> Longitudinal:
        """Draw samples.

        Parameters
        ----------
        n_subjects : int, optional
            By default as many as ``times`` or ``n_visits`` lists, or else 10.
        n_visits : int or sequence of int
            How many samples each subject gives, at the times 0, 1, ....
        times : sequence of numbers or dates, or one such for each subject, optional
            When the samples are taken, in place of ``n_visits``.
        covariates : data frame or mapping, optional
            A row for each subject, or for each sample; a mapping's scalar holds for all. The time
            is a covariate without it.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Longitudinal
            Rates drawn by subject are kept as the covariate ``true_tau``.
        """
        law = self._law
        sizes, time = _sampling_times(n_subjects, n_visits, times, len(law.precision))
        subject = np.repeat(np.arange(len(sizes)), sizes)
        frame = known = by_row(covariates, subject, "sample")
        self._require_plain_time(frame, times)
        if law.mean.recipe.terms or law.rate.recipe.terms:
            known = pd.DataFrame(
                dict(zip(law.keys, (subject, time), strict=True))
                | ({} if frame is None else dict(frame.items()))
            )
        cells = len(law.precision) * max(len(time), len(law.precision))
        values, rates = attend(lambda: law.sampler(subject, time, known)(generator(rng)), cells)
        if law.by_subject:
            frame = (pd.DataFrame() if frame is None else frame).assign(true_tau=rates[subject])
        keys = as_column(subject, law.keys[0]), as_column(time, law.keys[1])
        data = measurements(values, law.nodes.names, *keys, frame, "keep")
        return holding(Longitudinal, as_ratios(data, law.nodes))

    def _simulator(self, data: Longitudinal) -> Simulator[Longitudinal]:
        samples = self._law.on_clock(record_of(data))
        seen, law = self._law.aligned(samples)
        sample = law.sampler(samples.codes, samples.times, samples.covariate_frame())
        record = recorder(samples, seen)

        def draw(rng: np.random.Generator) -> Longitudinal:
            values, rates = sample(rng)
            drawn, known = record(values, rng), samples.covariates
            if law.by_subject and known is not None and "true_tau" in known:
                drawn = replace(drawn, covariates=known.assign(true_tau=rates[samples.codes]))
            return holding(Longitudinal, drawn)

        return draw

    def _require_plain_time(self, covariates: pd.DataFrame | None, times: Any) -> None:
        """Refuse what would take the mean at other times than the samples get."""
        law, name = self._law, self._law.keys[1]
        if covariates is not None and fold(name) in map(fold, covariates.columns):
            raise DataError(f"{name!r} is the time. Give it as times=, not among the covariates.")
        is_dated = law.timescale.kind == "date"
        if is_dated and times is None and fold(name) in map(fold, law.mean.recipe.variables):
            raise DataError(f"The mean depends on the date {name!r}, so give dates as times=.")

    def __repr__(self) -> str:
        p = len(self._law.precision)
        edges = (np.count_nonzero(self._law.precision) - p) // 2
        nodes = "parts" if self._law.nodes.compositions else "variables"
        return f"<LongitudinalProcess: {p} {nodes}, {edges} edges, {self.rates} rates>"


def _by_variable(
    given: Any, variables: "pd.Index[Any]", what: str, low: float = -np.inf, high: float = np.inf
) -> Floats:
    """Read one number, or one for each variable, by name if they are labelled."""
    if isinstance(given, pd.Series) and len(given) > 1:
        given = in_site_order(given, variables, what, strict=False)
    values = as_numbers(given, what, (0, 1))
    if values.size not in (1, len(variables)):
        raise DataError(
            f"{what} has {values.size} values. Give one, or one for each of the {len(variables)} "
            "variables."
        )
    for value in (values.min(), values.max()):
        number(float(value), what, low, high)
    return np.full(len(variables), values)


def _known_mean(mean: Any, variables: "pd.Index[Any]") -> LinearPredictor:
    if isinstance(mean, pd.DataFrame):
        mean = dict(mean.iterrows())
    terms = {"Intercept": 0.0, **(mean if isinstance(mean, Mapping) else {"Intercept": mean})}
    coef = [_by_variable(given, variables, f"mean[{name!r}]") for name, given in terms.items()]
    return LinearPredictor(np.array(coef), Recipe.from_names(terms))


def _as_times(values: Any) -> Floats:
    """Return numbers as they are, and dates as days since 1970."""
    if np.asarray(values).dtype.kind in "biuf":
        return checks.floats(values, "times", (None,))
    return to_times(as_column(values, "times")).values


def _sampling_times(
    n_subjects: int | None, n_visits: Any, times: Any, p: int
) -> tuple[Ints, Floats]:
    """Return each subject's number of samples, and all their times in a row."""
    lists = None
    if times is None:
        is_common = np.ndim(n_visits) == 0
        visits = [count(each, "n_visits") for each in ([n_visits] if is_common else n_visits)]
    else:
        times = list(times)
        is_common = not times or np.ndim(times[0]) == 0
        lists = [_as_times(each) for each in ([times] if is_common else times)]
        visits = [count(len(each), "The number of a subject's times") for each in lists]
    listed = 10 if is_common else len(visits)
    subjects = count(listed if n_subjects is None else n_subjects, "n_subjects")
    if not is_common and subjects != listed:
        raise DataError(f"n_subjects is {subjects}, but visits are given for {listed} subjects.")
    repeats = subjects if is_common else 1
    if repeats * sum(visits) * p > MAX_CELLS:
        raise SizeLimitError(
            f"A simulation is limited to {MAX_CELLS:,} values. Draw fewer subjects."
        )
    lists = lists or [np.arange(size, dtype=float) for size in visits]
    return np.tile(visits, repeats), np.tile(np.concatenate(lists), repeats)
