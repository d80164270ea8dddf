// Python's door to the exact panel likelihood, and to the lasso on its quadratic expansion.
#include "lasso_methods.hpp"
#include "netfield/exact/mixture.hpp"
#include "netfield/lasso/quadratic_loss.hpp"

namespace netfield::bindings::exact_module {
namespace {

using Doubles = Array<double>;
using Int64s = Array<std::int64_t>;
using Writable = py::array_t<double, py::array::c_style>;

// A panel's rows, checked once. It keeps its arrays alive.
class Records {
 public:
  Records(Int64s starts, Array<std::int8_t> observed, Doubles exposure, Array<std::uint8_t> died,
          Doubles covariates, Doubles first, bool continuous)
      : arrays_(py::make_tuple(starts, observed, exposure, died, covariates, first)),
        subjects_(died.size()) {
    require_shape(observed, {exposure.size(), any_length}, "observed");
    require_shape(covariates, {exposure.size(), any_length}, "covariates");
    require_shape(first, {subjects_, any_length}, "first");
    require_shape(starts, {subjects_ + 1}, "starts");
    const auto bounds = view(starts);
    require(bounds.front() >= 0 && bounds.back() <= exposure.size() &&
                std::ranges::adjacent_find(bounds, std::greater_equal{}) == bounds.end(),
            "bad starts");
    const Index sites = observed.shape(1);
    require(0 < sites && sites <= exact::max_sites, "there must be 1 to 12 sites");
    panel_ = {sites,       continuous,          starts.data(),  observed.data(),   exposure.data(),
              died.data(), covariates.shape(1), first.shape(1), covariates.data(), first.data()};
  }

  // Returns each row's evidence, and its predicted and smoothed laws if they are asked for.
  py::tuple laws(Int64s subjects, Doubles hidden, Doubles cells, bool recovers, bool dies,
                 bool with_predicted, bool with_smoothed) const {
    require_shape(hidden, {subjects.size(), any_length}, "hidden");
    const exact::Chains chains{subjects.size(), hidden.shape(1), subjects.data(), hidden.data()};
    require_shape(cells, {exact::Cells(panel_, chains.n_hidden).size}, "cells");
    const Index rows = rows_of(subjects), states = Index{1} << panel_.sites;
    std::vector<double> log_likelihood(chains.size);
    Doubles evidence({rows, Index{2}}), predicted({rows * with_predicted, states}),
        smoothed({rows * with_smoothed, states});
    const auto wanted = [](Doubles& array) {
      return array.size() ? array.mutable_data() : nullptr;
    };
    const exact::Results out{.log_likelihood = log_likelihood.data(),
                             .evidence = wanted(evidence),
                             .predicted = wanted(predicted),
                             .smoothed = wanted(smoothed)};
    {
      py::gil_scoped_release released;
      exact::forward_backward(panel_, chains, {cells.data(), recovers, dies}, out, python_poll());
    }
    return py::make_tuple(evidence, predicted, smoothed);
  }

  // Fills the listed subjects' rows of the last three arrays.
  void likelihood(Int64s subjects, Doubles hidden, Doubles log_weight, Index first_share,
                  Doubles values, Array<std::int32_t> index, bool recovers, bool dies,
                  Writable log_likelihood, Writable scores, Writable weights) const {
    require_shape(log_weight, {subjects_, any_length, any_length}, "log_weight");
    const Index subtypes = log_weight.shape(1), each = log_weight.shape(2), size = values.size();
    require(subtypes > 0 && each > 0, "there must be a node");
    require(0 < first_share && first_share + subtypes - 1 <= size, "first_share is out of range");
    require_shape(hidden, {subjects_, subtypes, each, any_length}, "hidden");
    require_shape(index, {exact::Cells(panel_, hidden.shape(3)).size}, "index");
    require(std::ranges::max(view(index)) < size, "bad index");
    require_shape(log_likelihood, {subjects_}, "log_likelihood");
    require_shape(scores, {subjects_, size}, "scores");
    require_shape(weights, {subjects_, subtypes, each}, "weights");
    rows_of(subjects);
    const exact::Mixture mixture{subtypes,      subtypes * each,   hidden.shape(3),
                                 hidden.data(), log_weight.data(), first_share};
    const exact::MixedResults out{log_likelihood.mutable_data(), scores.mutable_data(),
                                  weights.mutable_data()};
    py::gil_scoped_release released;
    exact::mixed_likelihood(panel_, mixture, view(subjects),
                            {view(values), view(index), recovers, dies}, out, python_poll());
  }

 private:
  Index rows_of(const Int64s& subjects) const {
    Index rows = 0;
    for (const Index i : view(subjects)) {
      require(0 <= i && i < subjects_, "subject is out of range");
      rows += panel_.starts[i + 1] - panel_.starts[i];
    }
    return rows;
  }

  py::tuple arrays_;
  Index subjects_;
  exact::Panel panel_;
};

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
  py::class_<Records>(module, "Records")
      .def(py::init<Int64s, Array<std::int8_t>, Doubles, Array<std::uint8_t>, Doubles, Doubles,
                    bool>())
      .def("laws", &Records::laws)
      .def("likelihood", &Records::likelihood);
  module.attr("max_sites") = exact::max_sites;
  module.attr("max_total_rate") = exact::max_total_rate;
  lasso_class<QuadraticProblem>(module, "QuadraticProblem")
      .def(py::init<Doubles, double, Doubles, Doubles>());
}

}  // namespace netfield::bindings::exact_module
