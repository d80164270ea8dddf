// Python's door to the loss of known onsets, and to the lasso on it.
#include "lasso_methods.hpp"
#include "netfield/onsets/history_loss.hpp"

namespace netfield::bindings::histories_module {
namespace {

using Doubles = Array<double>;
using Int64s = Array<std::int64_t>;

// It keeps its arrays alive, and makes a fresh loss per call so that threads can share it.
class HistoryProblem {
 public:
  HistoryProblem(Int64s starts, Doubles covariates, Index first_target, Doubles exposure,
                 Array<std::int32_t> index, bool continuous, bool with_first, Int64s subject,
                 Doubles onsets, Int64s node_starts, Doubles hidden, Doubles weight, Doubles center,
                 Doubles precision)
      : arrays_(py::make_tuple(covariates, exposure, index, onsets, node_starts, hidden, weight,
                               center, precision)),
        center_(center.data()),
        precision_(precision.data()) {
    require_shape(covariates, {exposure.size(), any_length}, "covariates");
    require_shape(onsets, {subject.size(), any_length}, "onsets");
    const Index sites = onsets.shape(1), k = covariates.shape(1), size = center.size();
    require_shape(index, {k + sites, sites}, "index");
    require_shape(precision, {size}, "precision");
    require_shape(weight, {any_length}, "weight");
    require_shape(hidden, {weight.size(), any_length}, "hidden");
    require(hidden.shape(1) <= k && 0 <= first_target && first_target < sites, "bad layout");
    require(sites > 0 && index.size() < INT32_MAX / 8 && size > 0, "no parameters");
    for (const int p : view(index)) require(p >= -1 && p < size, "index is out of range");
    const auto nodes = view(node_starts);
    require(node_starts.size() == subject.size() + 1 && nodes.front() == 0 &&
                nodes.back() == weight.size() && std::ranges::is_sorted(nodes),
            "bad node boundaries");
    const Poll poll = python_poll();
    for (const Index i : view(subject)) {
      require(i >= 0 && i + 1 < starts.size(), "subject is out of range");
      const Index first = starts.data()[i], end = starts.data()[i + 1];
      require(0 <= first && first < end && end <= exposure.size(), "bad starts");
      timelines_.add(onsets.data() + timelines_.size() * sites, sites, end - first);
      first_row_.push_back(first);
      if (i % 4096 == 4095) poll();
    }
    data_ = {sites,
             k,
             size,
             first_target,
             hidden.shape(1),
             continuous,
             with_first,
             covariates.data(),
             exposure.data(),
             index.data(),
             &timelines_,
             first_row_.data(),
             onsets.data(),
             node_starts.data(),
             hidden.data(),
             weight.data()};
  }

  HistoryProblem(const HistoryProblem&) = delete;  // data_ points into it

  HistoryLoss loss() const { return {data_, center_, precision_, python_poll()}; }

  template <class Use>
  void with_loss(Use use) const {
    use(loss());
  }

  Index size() const { return data_.n_parameters; }
  Index histories() const { return timelines_.size(); }
  Index nodes() const { return data_.node_starts[histories()]; }

 private:
  py::tuple arrays_;
  const double *center_, *precision_;
  Timelines timelines_;
  std::vector<std::int64_t> first_row_;
  HistoryData data_;
};

void add_scores(const HistoryProblem& problem, Doubles coef, bool by_node,
                py::array_t<float, py::array::c_style> total) {
  require_shape(coef, {problem.size()}, "coef");
  require_shape(total, {by_node ? problem.nodes() : problem.histories(), problem.size()}, "total");
  float* out = total.mutable_data();
  py::gil_scoped_release released;
  problem.loss().add_scores(coef.data(), by_node, out);
}

void add_information(const HistoryProblem& problem, Doubles coef,
                     py::array_t<double, py::array::c_style> total) {
  require_shape(coef, {problem.size()}, "coef");
  require_shape(total, {problem.size(), problem.size()}, "total");
  double* out = total.mutable_data();
  py::gil_scoped_release released;
  std::vector<int> position(problem.size());
  std::iota(position.begin(), position.end(), 0);
  problem.loss().hessian_blocks_at(coef.data(), position.data(), adding_to(out, problem.size()));
}

Doubles traces(const HistoryProblem& problem, Doubles coef, Doubles matrix) {
  require_shape(coef, {problem.size()}, "coef");
  require_shape(matrix, {problem.size(), problem.size()}, "matrix");
  Doubles out(problem.histories());
  std::ranges::fill(mutable_view(out), 0.0);
  py::gil_scoped_release released;
  problem.loss().add_traces(coef.data(), matrix.data(), out.mutable_data());
  return out;
}

}  // namespace

void define(py::module_ module) {
  lasso_class<HistoryProblem>(module, "HistoryProblem")
      .def(py::init<Int64s, Doubles, Index, Doubles, Array<std::int32_t>, bool, bool, Int64s,
                    Doubles, Int64s, Doubles, Doubles, Doubles, Doubles>())
      .def("add_scores", add_scores, py::arg(), py::arg(), py::arg().noconvert())
      .def("add_information", add_information, py::arg(), py::arg().noconvert())
      .def("traces", traces);
}

}  // namespace netfield::bindings::histories_module
