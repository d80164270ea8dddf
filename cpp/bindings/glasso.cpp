// The graphical lasso, the whitening of repeated samples, and their hidden cells.
#include "netfield/glasso/glasso.hpp"

#include <functional>
#include <optional>

#include "common.hpp"
#include "glasso_api.hpp"
#include "netfield/glasso/hidden_cells.hpp"
#include "netfield/glasso/nodewise.hpp"
#include "netfield/glasso/pair_scatter.hpp"
#include "netfield/glasso/panels.hpp"
#include "netfield/glasso/series.hpp"
#include "netfield/glasso/whiten.hpp"

namespace netfield::bindings::glasso_module {
namespace {

// A solver that its caller asks for one penalty at a time.
class PathSolver {
 public:
  PathSolver(Array<double> covariance, Array<double> weights, double least_penalty,
             double tolerance, int max_sweeps, Index largest_all_double, Index largest_lapack_call)
      : poll_(python_poll()),
        size_(covariance.ndim() ? covariance.shape(0) : 0),
        least_(least_penalty) {
    require(largest_lapack_call > 0, "largest_lapack_call must be positive");
    const GlassoInput input = hold(covariance, weights);
    const GlassoSettings settings{tolerance, max_sweeps, largest_all_double, largest_lapack_call};
    const Blas& blas = scipy_blas();
    py::gil_scoped_release release;
    solver_.emplace(input, settings, blas, poll_);
  }

  void renew(Array<double> covariance, Array<double> weights) {
    const GlassoInput input = hold(covariance, weights);
    py::gil_scoped_release release;
    solver_->renew(input);
  }

  py::tuple solve(double penalty, std::optional<double> rough_tolerance) {
    GlassoSolution found;
    {
      py::gil_scoped_release release;
      found = rough_tolerance ? solver_->solve_roughly(penalty, *rough_tolerance)
                              : solver_->solve(penalty);
    }
    return fields_of(found);
  }

 private:
  GlassoInput hold(Array<double> covariance, Array<double> weights) {
    require_shape(covariance, {size_, size_}, "covariance");
    require_shape(weights, {size_, size_}, "weights");
    covariance_ = covariance, weights_ = weights;
    return {covariance.data(), weights.data(), size_, least_};
  }

  Poll poll_;
  Index size_;
  double least_;
  py::object covariance_, weights_;
  std::optional<netfield::detail::GlassoSolver> solver_;
};

// Returns a copy of the subjects' first rows, checked.
std::vector<Index> subject_starts(const Array<Index>& starts, Index subjects, Index rows) {
  require_shape(starts, {subjects + 1}, "starts");
  const std::vector<Index> start(starts.data(), starts.data() + subjects + 1);
  require(start.front() == 0 && start.back() == rows && std::ranges::is_sorted(start),
          "starts must rise from 0 to the number of samples");
  return start;
}

// Samples whose variables share one filter. It is applied once for each row of `rates`, which has a
// column for each subject. Each method returns the (copies, subjects) log determinants second.
class SharedFilter {
 public:
  SharedFilter(Array<double> values, Array<double> times, const Array<Index>& starts,
               Array<double> rates, int power, double nugget, double level)
      : values_(values),
        times_(times),
        rates_(rates),
        nugget_(nugget),
        level_(level),
        power_(power) {
    require_shape(values, {any_length, any_length}, "values");
    require_shape(rates, {any_length, any_length}, "rates");
    require_shape(times, {values.shape(0)}, "times");
    require(0 <= power && power <= 2, "power must be 0, 1 or 2");
    rows_ = values.shape(0), columns_ = values.shape(1);
    copies_ = rates.shape(0), subjects_ = rates.shape(1);
    start_ = subject_starts(starts, subjects_, rows_);
  }

  py::tuple transform(bool color) const {
    Array<double> result({copies_, rows_, columns_});
    return py::make_tuple(result, apply(color, result.mutable_data(), [](auto...) {}));
  }

  // Each subject's whitened sum of squares.
  py::tuple squares() const {
    Array<double> result({copies_, subjects_});
    const auto add = [sums = result.mutable_data(), this](Index at, const double* white,
                                                          Index visits) {
      double sum = 0.0;
#pragma omp simd reduction(+ : sum)
      for (Index cell = 0; cell < visits * columns_; ++cell) sum += white[cell] * white[cell];
      sums[at] = sum;
    };
    return py::make_tuple(result, apply(false, nullptr, add));
  }

  // See add_products. `weights` has the shape of the rates.
  py::tuple products(const Array<double>& weights, Index terms) const {
    require_shape(weights, {copies_, subjects_}, "weights");
    require(0 <= terms && terms <= columns_, "terms must be among the columns");
    Array<double> result({terms + 1, columns_});
    double* sums = result.mutable_data();
    std::fill_n(sums, result.size(), 0.0);
    const auto add = [&](Index at, const double* white, Index visits) {
      add_products(white, visits, columns_, terms, weights.data()[at], sums);
    };
    return py::make_tuple(result, apply(false, nullptr, add));
  }

 private:
  // Keeps the rows in `out` unless that is null, and hands each subject's to `reduce`.
  template <class Reduce>
  Array<double> apply(bool color, double* out, Reduce reduce) const {
    Array<double> log_det({copies_, subjects_});
    double* log_dets = log_det.mutable_data();
    {
      py::gil_scoped_release release;
      const Poll poll = python_poll();
      Whitener whitener(columns_, color);
      std::vector<double> buffer;
      for (Index subject = 0; subject < subjects_; ++subject) {
        const Index first = start_[subject], visits = start_[subject + 1] - first;
        if (!out) buffer.resize(visits * columns_);
        poll();
        for (Index copy = 0, at = subject; copy < copies_; ++copy, at += subjects_) {
          double* rows = out ? out + (copy * rows_ + first) * columns_ : buffer.data();
          log_dets[at] = whitener.apply({rates_.data()[at], nugget_, power_, level_},
                                        view(times_).subspan(first, visits),
                                        values_.data() + first * columns_, rows, poll);
          vectorized([&] { reduce(at, rows, visits); });
        }
      }
    }
    return log_det;
  }

  Array<double> values_, times_, rates_;
  double nugget_, level_;
  int power_;
  Index rows_, columns_, copies_, subjects_;
  std::vector<Index> start_;
};

// The checked arguments that say when each subject was sampled, and how each variable fades.
class FilterByVariable {
 public:
  FilterByVariable(Array<double> times, const Array<Index>& starts, int power, Array<double> rates,
                   Array<double> speeds, Array<double> nuggets, Array<double> levels)
      : times_(times),
        rates_(rates),
        speeds_(speeds),
        nuggets_(nuggets),
        levels_(levels),
        power_(power) {
    require_shape(times, {any_length}, "times");
    require_shape(rates, {any_length}, "rates");
    require_shape(speeds, {any_length}, "speeds");
    require_shape(nuggets, {speeds.size()}, "nuggets");
    require_shape(levels, {speeds.size()}, "levels");
    require(0 <= power && power <= 2, "power must be 0, 1 or 2");
    start_ = subject_starts(starts, rates.size(), times.size());
    const auto is_constant = [](auto values) {
      return std::ranges::adjacent_find(values, std::not_equal_to{}) == values.end();
    };
    is_uniform_ = is_constant(view(speeds)) && is_constant(view(nuggets));
    has_levels_ = std::ranges::any_of(view(levels), [](double each) { return each > 0; });
  }

  // Returns the transformed values, the log determinants by subject and variable, and the
  // weighted products of the whitened design and values. Given a design, it keeps no values.
  py::tuple whiten(const Array<double>& values, const std::optional<Array<double>>& noise,
                   const Array<double>& design, const Array<double>& weights, bool color) const {
    const Index rows = times_.size(), p = speeds_.size(), subjects = rates_.size();
    require_shape(values, {rows, p}, "values");
    if (noise) require_shape(*noise, {rows, p}, "noise");
    require_shape(design, {rows, any_length}, "design");
    require_shape(weights, {subjects}, "weights");
    const Index terms = design.shape(1);
    Array<double> result({terms ? 0 : rows, p}), log_det({subjects, p}),
        gram({terms + 1, terms + 1, p});
    double *out = result.mutable_data(), *log_dets = log_det.mutable_data();
    double* sums = gram.mutable_data();
    std::fill_n(sums, gram.size(), 0.0);
    {
      py::gil_scoped_release release;
      const Poll poll = python_poll();
      SeriesWhitener whitener(p, terms, color);
      for (Index i = 0; i < subjects; ++i) {
        poll();
        const Index first = start_[i] * p;
        const SeriesWhitener::Rows own{
            values.data() + first, noise ? noise->data() + first : nullptr,
            design.data() + start_[i] * terms, terms ? nullptr : out + first};
        whitener.apply(of(i), own, weights.data()[i], log_dets + i * p, sums, poll);
      }
    }
    return py::make_tuple(result, log_det, gram);
  }

  // Returns the new pseudo-observations' values and noise, and each cell's mean and variance given
  // the others. If `again`, a second sweep finds those under the new pseudo-observations, which it
  // holds.
  Array<double> match(const Array<double>& limits, const Array<double>& values,
                      const Array<double>& noise, const Array<double>& center,
                      const Array<double>& sd, bool causal, bool again) const {
    const Index rows = times_.size(), p = speeds_.size(), size = rows * p;
    for (const auto* each : {&limits, &values, &noise, &center}) {
      require_shape(*each, {rows, p}, "each array of cells");
    }
    require_shape(sd, {p}, "sd");
    Array<double> result({Index{4}, rows, p});
    double* out = result.mutable_data();
    {
      py::gil_scoped_release release;
      const Poll poll = python_poll();
      CellMatcher matcher;
      for (Index i = 0; i < rates_.size(); ++i) {
        poll();
        const Index first = start_[i] * p, last = start_[i + 1] * p;
        double* own = out + first;
        std::copy(values.data() + first, values.data() + last, own);
        std::copy(noise.data() + first, noise.data() + last, own + size);
        SubjectCells cells{limits.data() + first, center.data() + first, own, own + size,
                           own + 2 * size,        own + 3 * size};
        matcher.apply(of(i), sd.data(), cells, causal, poll);
        cells.limit = nullptr;
        if (again) matcher.apply(of(i), sd.data(), cells, causal, poll);
      }
    }
    return result;
  }

 private:
  SubjectSeries of(Index i) const {
    return {view(times_).subspan(start_[i], start_[i + 1] - start_[i]),
            view(speeds_),
            view(nuggets_),
            view(levels_),
            rates_.data()[i],
            power_,
            is_uniform_,
            has_levels_};
  }

  Array<double> times_, rates_, speeds_, nuggets_, levels_;
  int power_;
  bool is_uniform_, has_levels_;
  std::vector<Index> start_;
};

Array<double> scatter(const Array<double>& residuals, const Array<Index>& starts,
                      const Array<double>& mean) {
  require_shape(residuals, {any_length, any_length}, "residuals");
  const Index p = residuals.shape(1);
  require_shape(mean, {p, p}, "mean");
  require(starts.size() > 0, "starts must not be empty");
  const std::vector<Index> start = subject_starts(starts, starts.size() - 1, residuals.shape(0));
  Array<double> result({p, p});
  double* out = result.mutable_data();
  {
    py::gil_scoped_release release;
    std::fill_n(out, p * p, 0.0);
    pair_scatter(residuals.data(), p, start, mean.data(), out, python_poll());
  }
  return result;
}

SampleRows sample_rows(const Array<double>& values) {
  require_shape(values, {any_length, any_length}, "values");
  return {values.data(), values.shape(0), values.shape(1)};
}

std::span<const Index> variables_below(const Array<Index>& variables, Index p) {
  require(std::ranges::all_of(view(variables), [p](Index j) { return 0 <= j && j < p; }),
          "a variable is out of range");
  return view(variables);
}

ColumnPairs column_pairs(const Array<Index>& first, const Array<Index>& second, Index p) {
  require_shape(second, {first.size()}, "second");
  return {variables_below(first, p), variables_below(second, p)};
}

Array<double> sparse_product(const Array<double>& values, const Array<Index>& first,
                             const Array<Index>& second, const Array<double>& entries) {
  const SampleRows matrix = sample_rows(values);
  const ColumnPairs pairs = column_pairs(first, second, matrix.columns);
  require_shape(entries, {first.size()}, "entries");
  Array<double> result({matrix.rows, matrix.columns});
  double* out = result.mutable_data();
  {
    py::gil_scoped_release release;
    times_sparse(matrix, pairs, entries.data(), out, python_poll());
  }
  return result;
}

Array<double> products_at(const Array<double>& values, const Array<Index>& first,
                          const Array<Index>& second) {
  const SampleRows matrix = sample_rows(values);
  const ColumnPairs pairs = column_pairs(first, second, matrix.columns);
  std::vector<double> sums(first.size());
  {
    py::gil_scoped_release release;
    pair_products(matrix, pairs, sums.data(), python_poll());
  }
  return to_array(sums);
}

// Variable j is the last of `used[starts[j]:starts[j + 1]]`. Returns an entry of the precision
// matrix for each of `used`, and the residuals and leverages in the shape of `series`.
py::tuple nodewise(const Array<double>& correlation, const Array<double>& series,
                   const Array<Index>& used, const Array<Index>& starts) {
  const auto [values, p, n] = sample_rows(series);
  require(n % NodewiseRegression::tile == 0, "series must hold whole tiles");
  require_shape(correlation, {p, p}, "correlation");
  const std::span<const Index> variables = variables_below(used, p);
  const std::vector<Index> start = subject_starts(starts, p, used.size());
  require(std::ranges::adjacent_find(start) == start.end(), "each regression needs its variable");
  Array<double> entries(used.size()), residuals({p, n}), leverage({p, n});
  double *entry = entries.mutable_data(), *residual = residuals.mutable_data();
  double* lever = leverage.mutable_data();
  {
    py::gil_scoped_release release;
    const Poll poll = python_poll();
    NodewiseRegression regression(correlation.data(), values, p, n);
    for (Index j = 0; j < p; ++j) {
      regression.apply(variables.subspan(start[j], start[j + 1] - start[j]), entry + start[j],
                       residual + j * n, lever + j * n, poll);
    }
  }
  return py::make_tuple(entries, residuals, leverage);
}

}  // namespace

void define(py::module_ module) {
  module.def("solve", &glasso_results);
  py::class_<PathSolver>(module, "GlassoSolver")
      .def(py::init<Array<double>, Array<double>, double, double, int, Index, Index>())
      .def("renew", &PathSolver::renew)
      .def("solve", &PathSolver::solve);
  py::class_<SharedFilter>(module, "SharedFilter")
      .def(py::init<Array<double>, Array<double>, const Array<Index>&, Array<double>, int, double,
                    double>())
      .def("transform", &SharedFilter::transform)
      .def("squares", &SharedFilter::squares)
      .def("products", &SharedFilter::products);
  py::class_<FilterByVariable>(module, "FilterByVariable")
      .def(py::init<Array<double>, const Array<Index>&, int, Array<double>, Array<double>,
                    Array<double>, Array<double>>())
      .def("whiten", &FilterByVariable::whiten)
      .def("match", &FilterByVariable::match);
  module.def("pair_scatter", &scatter);
  module.def("times_sparse", &sparse_product);
  module.def("pair_products", &products_at);
  module.def("nodewise", &nodewise);
  module.attr("NODEWISE_TILE") = NodewiseRegression::tile;
}

}  // namespace netfield::bindings::glasso_module
