// Bindings of the lattice kernels: neighbor graphs, samplers and the pseudo-likelihood.
#include <algorithm>
#include <cmath>
#include <optional>
#include <string_view>
#include <tuple>

#include "common.hpp"
#include "netfield/api/sampling.hpp"
#include "netfield/lattice/neighborhood.hpp"
#include "netfield/lattice/pseudolikelihood.hpp"
#include "netfield/optimize/objective.hpp"

namespace netfield::bindings::lattice_module {
namespace {

using Doubles = Array<double>;
using Integers = Array<std::int32_t>;
using Bytes = Array<std::uint8_t>;

Index checked_lanes(Index lanes) {
  require(1 <= lanes && lanes <= most_lanes, "there must be 1 to 16 lanes");
  return lanes;
}

std::vector<const Neighbors*> graphs_of(const py::tuple& classes) {
  std::vector<const Neighbors*> graphs;
  for (const py::handle item : classes) {
    graphs.push_back(&item.cast<const Neighbors&>());
    require(graphs.back()->size() == graphs[0]->size(), "the classes differ in their sites");
  }
  require(!graphs.empty(), "there must be a class of neighbors");
  return graphs;
}

Neighbors from_shape(const Doubles& x, const Doubles& y, const Integers& plot, int kind, double a,
                     double b, double slack, double most) {
  const Index n = x.size();
  require(y.size() == n && plot.size() == n && n < INT32_MAX, "x, y and plot must be as long");
  require(kind >= Shape::ellipse && kind <= Shape::cross, "unknown shape");
  require(a >= 0 && b >= 0 && slack >= 0, "the semi-axes must not be negative");
  const auto site = [&](Index i) { return std::tuple(plot.data()[i], x.data()[i], y.data()[i]); };
  for (Index i = 0; i < n; ++i) {
    require(std::isfinite(x.data()[i]) && std::isfinite(y.data()[i]), "a site is not finite");
    require(i == 0 || site(i - 1) < site(i), "the sites must be distinct and sorted");
  }
  const Poll poll = python_poll();
  py::gil_scoped_release release;
  return find_neighbors(view(x), view(y), view(plot), {Shape::Kind(kind), a, b, slack}, most, poll);
}

Neighbors from_rows(const Integers& indptr, const Integers& indices) {
  py::gil_scoped_release release;
  return Neighbors(SparseRows(view(indptr), view(indices)));
}

Array<Index> degrees(const Neighbors& graph) {
  Array<Index> result(graph.size());
  Index* out = result.mutable_data();
  for (Index i = 0; i < graph.size(); ++i) out[i] = graph.degree(i);
  return result;
}

Integers indices(const Neighbors& graph) {
  Index total = 0;
  for (Index i = 0; i < graph.size(); ++i) total += graph.degree(i);
  Integers result(total);
  std::int32_t* out = result.mutable_data();
  for (Index i = 0; i < graph.size(); ++i) graph.for_each(i, [&](std::int32_t j) { *out++ = j; });
  return result;
}

Neighbors window(const Neighbors& graph, std::int32_t begin, std::int32_t end) {
  require(0 <= begin && begin <= end && end <= graph.size(), "the window is out of range");
  return graph.window(begin, end);
}

Doubles sums(const Neighbors& graph, const Doubles& values) {
  require_shape(values, {graph.size(), any_length}, "values");
  const Index lanes = checked_lanes(values.shape(1));
  Doubles result({graph.size(), lanes});
  double* out = result.mutable_data();
  const Poll poll = python_poll();
  {
    py::gil_scoped_release release;
    neighbor_sums(graph, lanes, values.data(), out, poll);
  }
  return result;
}

api::FieldSampler color_classes(const py::tuple& classes) {
  const auto graphs = graphs_of(classes);
  const Poll poll = python_poll();
  py::gil_scoped_release release;
  return api::FieldSampler(ColoredBlocks(graphs, poll));
}

api::FieldSampler color_rows(const Integers& indptr, const Integers& indices) {
  const Index sites = indptr.size() - 1;
  require(sites >= 0 && indptr.data()[sites] == indices.size(), "indptr must end with the indices");
  const Poll poll = python_poll();
  py::gil_scoped_release release;
  return {sites, indptr.data(), indices.data(), poll};
}

// Tells whether each array is contiguous and holds the bytes of its copy.
bool unchanged(const py::tuple& arrays, const py::tuple& copies) {
  for (std::size_t k = 0; k < arrays.size(); ++k) {
    const auto array = arrays[k].cast<py::array>();
    const std::string_view bytes(static_cast<const char*>(array.data()), array.nbytes());
    if (!(array.flags() & py::array::c_style)) return false;
    if (bytes != std::string_view(py::bytes(copies[k]))) return false;
  }
  return true;
}

std::vector<double> checked_couplings(const api::FieldSampler& graph, const Doubles& field,
                                      const py::list& coupling) {
  require_shape(field, {graph.layout().sites()}, "field");
  require(std::ssize(coupling) == graph.layout().classes(), "each class needs a coupling");
  std::vector<double> couplings;
  for (const py::handle each : coupling) couplings.push_back(each.cast<double>());
  require(std::ranges::none_of(view(field), [](double h) { return std::isnan(h); }),
          "field must not hold NaN");
  require(std::ranges::all_of(couplings, [](double c) { return std::abs(c) <= 1e12; }),
          "coupling must lie within 1e12 of zero");
  return couplings;
}

const std::uint8_t* checked_state(const api::FieldSampler& graph, const Bytes& state) {
  require_shape(state, {graph.layout().sites()}, "state");
  require(std::ranges::all_of(view(state), [](auto z) { return z <= 1; }), "a state is 0 or 1");
  return state.data();
}

Bytes gibbs(const api::FieldSampler& graph, const Doubles& field, const py::list& coupling,
            const Bytes& start, Index sweeps, std::uint64_t key) {
  Bytes state(start.size());
  std::copy_n(checked_state(graph, start), start.size(), state.mutable_data());
  const std::vector<double> couplings = checked_couplings(graph, field, coupling);
  py::gil_scoped_release release;
  graph.sweep(field.data(), couplings, sweeps, state.mutable_data(), {key, python_poll()});
  return state;
}

py::object perfect(const api::FieldSampler& graph, const Doubles& field, const py::list& coupling,
                   Index max_sweeps, std::uint64_t key) {
  require(max_sweeps > 0, "max_sweeps must be positive");
  const std::vector<double> couplings = checked_couplings(graph, field, coupling);
  Bytes state(field.size());
  bool drawn = false;
  {
    py::gil_scoped_release release;
    drawn =
        graph.draw(field.data(), couplings, max_sweeps, state.mutable_data(), {key, python_poll()});
  }
  return drawn ? py::object(state) : py::object(py::none());
}

api::GibbsChain start_chain(const api::FieldSampler& graph, const Bytes& start, std::uint64_t key) {
  require(graph.layout().classes() == 1, "a chain has one class of neighbors");
  return api::GibbsChain(graph, checked_state(graph, start), {key, python_poll()});
}

void run_chain(api::GibbsChain& chain, const Doubles& field, double coupling, Index sweeps) {
  require_shape(field, {chain.sites()}, "field");
  py::gil_scoped_release release;
  chain.run(field.data(), coupling, sweeps);
}

Bytes chain_state(const api::GibbsChain& chain) {
  Bytes state(chain.sites());
  chain.state(state.mutable_data());
  return state;
}

// One block of cells. Neighbors are centered by `center`, whose first `moving` entries follow
// theta's. It keeps its arrays alive.
template <class Real>
class Block {
 public:
  Block(const py::tuple& classes, const py::tuple& columns, const Bytes& flags,
        const Doubles& center, Index moving)
      : classes_(classes),
        flags_(flags),
        graphs_(graphs_of(classes)),
        center_(to_vector(center)),
        moving_(moving) {
    require_shape(flags, {graphs_[0]->size(), any_length}, "flags");
    sites = flags.shape(0), lanes = checked_lanes(flags.shape(1));
    const Index k = py::len(columns);
    require(k > 0 && (center.size() == 0 || center.size() == k), "center must match the columns");
    require(0 <= moving && moving <= center.size(), "moving is out of range");
    for (const py::handle column : columns) {
      require_shape(arrays_.emplace_back(column.cast<Array<Real>>()), {sites, lanes}, "a column");
      columns_.push_back(arrays_.back().data());
    }
    size = k + std::ssize(graphs_);
  }

  PseudoLikelihood at(const double* theta, int order, Real* scores, const Poll& poll) const {
    std::vector<double> center = center_;
    std::copy_n(theta, moving_, center.begin());
    PseudoLikelihood sum(size, order);
    add_pseudolikelihood<Real>({graphs_, columns_, flags_.data(), sites, lanes}, theta,
                               {center.empty() ? nullptr : center.data(), moving_}, sum, scores,
                               poll);
    return sum;
  }

  Index size, sites, lanes;

 private:
  py::tuple classes_;
  Bytes flags_;
  std::vector<Array<Real>> arrays_;
  std::vector<const Neighbors*> graphs_;
  std::vector<const Real*> columns_;
  std::vector<double> center_;
  Index moving_;
};

template <class Real>
Objective pseudolikelihood(const py::tuple& classes, const py::tuple& columns, const Bytes& flags,
                           const Doubles& center, Index moving) {
  const auto block = std::make_shared<const Block<Real>>(classes, columns, flags, center, moving);
  return {block->size, [block](const double* theta, Derivatives out, const Poll& poll) {
            const auto sum = block->at(theta, !!out.gradient + !!out.hessian, nullptr, poll);
            std::ranges::copy(sum.gradient, out.gradient);
            std::ranges::copy(sum.hessian, out.hessian);
            return sum.value;
          }};
}

// Returns the gradient, the information, each lane's first row of it, and the cells' scores.
py::tuple cell_scores(const py::tuple& classes, const py::tuple& columns, const Bytes& flags,
                      const Doubles& center, Index moving, const Doubles& theta) {
  const Block<double> block(classes, columns, flags, center, moving);
  const Index p = block.size;
  require_shape(theta, {p}, "theta");
  Doubles scores({p, block.sites, block.lanes});
  PseudoLikelihood sum(p);
  {
    py::gil_scoped_release release;
    sum = block.at(theta.data(), 2, scores.mutable_data(), python_poll());
  }
  return py::make_tuple(to_array(sum.gradient), Doubles({p, p}, sum.information.data()),
                        Doubles({block.lanes, p}, sum.first_by_lane.data()), scores);
}

}  // namespace

void define(py::module_ module) {
  py::class_<Neighbors>(module, "Neighbors")
      .def_static("from_shape", &from_shape)
      .def_static("from_rows", &from_rows)
      .def("__len__", &Neighbors::size)
      .def("bandwidth", &Neighbors::bandwidth)
      .def("degrees", &degrees)
      .def("indices", &indices)
      .def("window", &window)
      .def("sums", &sums);
  py::class_<api::FieldSampler>(module, "Sampler")
      .def_static("from_classes", &color_classes)
      .def_static("from_rows", &color_rows)
      .def("gibbs", &gibbs)
      .def("perfect", &perfect);
  py::class_<api::GibbsChain>(module, "Chain")
      .def(py::init(&start_chain))
      .def("run", &run_chain)
      .def("state", &chain_state);
  module.def("unchanged", &unchanged);
  module.def("pseudolikelihood", &pseudolikelihood<double>);
  module.def("rough_pseudolikelihood", &pseudolikelihood<float>);
  module.def("cell_scores", &cell_scores);
}

}  // namespace netfield::bindings::lattice_module
