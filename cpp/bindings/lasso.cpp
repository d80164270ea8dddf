// Python's door to the logistic losses and the lasso.
#include "netfield/api/lasso.hpp"
#include "lasso_methods.hpp"
#include "netfield/lasso/quadratic_forms.hpp"

namespace netfield::bindings::lasso_module {
namespace {

using Doubles = Array<double>;
using Int32s = Array<std::int32_t>;

// Each problem keeps its arrays alive, and makes a fresh loss per call so that threads can share
// it.
class TargetProblem {
 public:
  TargetProblem(Doubles features, Int32s index, Index n_parameters, Doubles successes,
                Doubles trials, std::optional<Doubles> offset)
      : arrays_(py::make_tuple(features, index, successes, trials, offset)), blas_(scipy_blas()) {
    require_shape(features, {any_length, any_length}, "features");
    require_shape(index, {features.shape(1), any_length}, "index");
    require_shape(successes, {features.shape(0), index.shape(1)}, "successes");
    require_shape(trials, {features.shape(0), index.shape(1)}, "trials");
    if (offset) require_shape(*offset, {features.shape(0), index.shape(1)}, "offset");
    require(index.size() > 0 && index.size() < INT32_MAX && n_parameters > 0, "no parameters");
    for (const int p : view(index)) require(p >= -1 && p < n_parameters, "index is out of range");
    data_ = {features.shape(0),
             static_cast<int>(index.shape(0)),
             static_cast<int>(index.shape(1)),
             n_parameters,
             features.data(),
             index.data(),
             successes.data(),
             trials.data(),
             offset ? offset->data() : nullptr};
  }

  TargetLoss loss() const { return {data_, blas_, python_poll()}; }

  template <class Use>
  void with_loss(Use use) const {
    use(loss());
  }

  Index size() const { return data_.n_parameters; }
  const TargetData& data() const { return data_; }

 private:
  py::tuple arrays_;
  const Blas& blas_;
  TargetData data_;
};

api::Matrix checked_rows(const Int32s& row_start, const Int32s& column, const Doubles& value,
                         Index rows, Index columns) {
  require(row_start.size() == rows + 1, "the rows do not match");
  require(columns >= 0 && columns < INT32_MAX && column.size() == value.size(), "bad columns");
  const std::int32_t *start = row_start.data(), *at = column.data();
  require(start[0] == 0 && start[rows] <= column.size() && std::is_sorted(start, start + rows + 1),
          "bad row pointers");
  for (Index i = 0; i < rows; ++i) {
    for (Index k = start[i]; k < start[i + 1]; ++k) {
      require(at[k] > (k > start[i] ? at[k - 1] : -1) && at[k] < columns, "bad column indices");
    }
  }
  return {rows, columns, value.data(), start, at};
}

Doubles forms(const TargetProblem& problem, Doubles matrix) {
  require_shape(matrix, {problem.size(), problem.size()}, "matrix");
  Doubles out({problem.data().rows, Index{problem.data().n_targets}});
  const Blas& blas = scipy_blas();
  py::gil_scoped_release released;
  quadratic_forms(problem.data(), matrix.data(), blas, out.mutable_data(), python_poll());
  return out;
}

Doubles group_gradients(const TargetProblem& problem, Doubles coef, Array<std::int64_t> starts) {
  require_shape(coef, {problem.size()}, "coef");
  const auto bounds = view(starts);
  require(!bounds.empty() && bounds.front() >= 0 && bounds.back() <= problem.data().rows &&
              std::ranges::is_sorted(bounds),
          "bad group boundaries");
  Doubles out({starts.size() - 1, problem.size()});
  py::gil_scoped_release released;
  problem.loss().group_gradients(coef.data(), bounds, out.mutable_data());
  return out;
}

// `values` is the dense matrix, unless there is a `pattern`: the indptr and indices of sparse rows.
py::tuple path(Doubles values, std::optional<std::pair<Int32s, Int32s>> pattern, Doubles y,
               Doubles weights, Doubles factor, Doubles lower, std::optional<Doubles> penalties,
               std::optional<Doubles> start, double start_intercept, double tolerance) {
  const Index rows = y.size(), columns = factor.size();
  require_shape(weights, {rows}, "weights");
  require_shape(lower, {columns}, "lower");
  if (start) require_shape(*start, {columns}, "start");
  if (!pattern) require_shape(values, {rows, columns}, "X");
  const api::Matrix X = pattern
                            ? checked_rows(pattern->first, pattern->second, values, rows, columns)
                            : api::Matrix{rows, columns, values.data()};
  api::LassoOptions options{.weights = weights.data(),
                            .penalty_factor = factor.data(),
                            .lower = lower.data(),
                            .start = start ? start->data() : nullptr,
                            .start_intercept = start_intercept,
                            .tolerance = tolerance,
                            .poll = python_poll()};
  if (penalties) options.penalties = penalties->data(), options.n_penalties = penalties->size();
  api::LassoPath found;
  {
    py::gil_scoped_release released;
    found = api::solve_lasso(X, y.data(), options);
  }
  // The coefficients may take gigabytes, so NumPy gets them without a copy.
  auto* coef = new std::vector<double>(std::move(found.coef));
  const py::capsule owner(coef, [](void* held) { delete static_cast<std::vector<double>*>(held); });
  return py::make_tuple(to_array(found.penalties), to_array(found.intercept),
                        Doubles({options.n_penalties, columns}, coef->data(), owner),
                        to_array(found.converged));
}

}  // namespace

void define(py::module_ module) {
  module.attr("max_working_set") = max_working_set;
  module.def("path", path);
  lasso_class<TargetProblem>(module, "TargetProblem")
      .def(py::init<Doubles, Int32s, Index, Doubles, Doubles, std::optional<Doubles>>())
      .def("quadratic_forms", forms)
      .def("group_gradients", group_gradients);
}

}  // namespace netfield::bindings::lasso_module
