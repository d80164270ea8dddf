// Python's door to the exact panel likelihood, and to the lasso on its quadratic expansion.
#include "lasso_methods.hpp"
#include "netfield/exact/forward_backward.hpp"
#include "netfield/lasso/quadratic_loss.hpp"

namespace netfield::bindings::exact_module {
namespace {

using Doubles = Array<double>;
using Int64s = Array<std::int64_t>;

Doubles zeros(Index rows, Index columns) {
  Doubles array({rows, columns});
  std::ranges::fill(mutable_view(array), 0.0);
  return array;
}

// Returns the log-likelihoods, scores, evidence, and predicted and smoothed laws. Those that were
// not asked for have no rows.
py::tuple run(Int64s starts, Array<std::int8_t> observed, Doubles exposure,
              Array<std::uint8_t> died, Doubles covariates, Doubles first, bool continuous,
              Int64s subject, Doubles hidden, Doubles cells, bool recovers, bool dies,
              Array<std::int32_t> index, Index n_parameters, bool with_predicted,
              bool with_smoothed) {
  require_shape(observed, {exposure.size(), any_length}, "observed");
  require_shape(covariates, {exposure.size(), any_length}, "covariates");
  require_shape(first, {died.size(), any_length}, "first");
  require_shape(starts, {died.size() + 1}, "starts");
  require_shape(hidden, {subject.size(), any_length}, "hidden");
  const Index sites = observed.shape(1);
  require(0 < sites && sites <= exact::max_sites, "there must be 1 to 12 sites");
  const exact::Panel panel{
      sites,       continuous,          starts.data(),  observed.data(),   exposure.data(),
      died.data(), covariates.shape(1), first.shape(1), covariates.data(), first.data()};
  const exact::Chains chains{subject.size(), hidden.shape(1), subject.data(), hidden.data()};
  require_shape(cells, {exact::Cells(panel, chains.n_hidden).size}, "cells");
  require_shape(index, {cells.size()}, "index");
  for (const int p : view(index)) require(!n_parameters || p < n_parameters, "bad index");
  Index rows = 0;
  for (const Index i : view(subject)) {
    require(0 <= i && i < died.size(), "subject is out of range");
    const Index begin = starts.data()[i], end = starts.data()[i + 1];
    require(0 <= begin && begin < end && end <= exposure.size(), "bad starts");
    rows += end - begin;
  }
  Doubles log_likelihood(chains.size), scores = zeros(chains.size, n_parameters);
  Doubles evidence({rows, Index{2}}), predicted({rows * with_predicted, Index{1} << sites}),
      smoothed({rows * with_smoothed, Index{1} << sites});
  const auto wanted = [](Doubles& array) { return array.size() ? array.mutable_data() : nullptr; };
  const exact::Results out{log_likelihood.mutable_data(),
                           wanted(scores),
                           index.data(),
                           n_parameters,
                           wanted(evidence),
                           wanted(predicted),
                           wanted(smoothed)};
  {
    py::gil_scoped_release released;
    exact::forward_backward(panel, chains, {cells.data(), recovers, dies}, out, python_poll());
  }
  return py::make_tuple(log_likelihood, scores, evidence, predicted, smoothed);
}

// It keeps its arrays alive.
class QuadraticProblem {
 public:
  QuadraticProblem(Doubles center, double value, Doubles slope, Doubles hessian)
      : arrays_(py::make_tuple(center, slope, hessian)),
        loss_{center.size(), center.data(), value, slope.data(), hessian.data()} {
    require_shape(slope, {center.size()}, "slope");
    require_shape(hessian, {center.size(), center.size()}, "hessian");
  }

  Index size() const { return loss_.size(); }

  template <class Use>
  void with_loss(Use use) const {
    use(loss_);
  }

 private:
  py::tuple arrays_;
  QuadraticLoss loss_;
};

}  // namespace

void define(py::module_ module) {
  module.def("forward_backward", run);
  module.attr("max_sites") = exact::max_sites;
  module.attr("max_total_rate") = exact::max_total_rate;
  lasso_class<QuadraticProblem>(module, "QuadraticProblem")
      .def(py::init<Doubles, double, Doubles, Doubles>());
}

}  // namespace netfield::bindings::exact_module
