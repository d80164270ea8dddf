// Binds the kernels of the latent network logistic regression, and the block model.
#include <algorithm>
#include <cstdint>

#include "common.hpp"
#include "netfield/latent/angle.hpp"
#include "netfield/latent/block_model.hpp"
#include "netfield/latent/em.hpp"
#include "netfield/latent/leverage.hpp"
#include "netfield/latent/likelihood.hpp"
#include "netfield/optimize/objective.hpp"

namespace netfield::bindings::latent_module {
namespace {

// The rows of `columns` are `own` columns, their neighbor sums but for the intercept's, and the
// susceptibility's columns.
LatentNodes latent_nodes(const Array<double>& columns, const Array<double>& outcome, Index own) {
  require_shape(columns, {any_length, any_length}, "columns");
  const Index size = columns.shape(0), nodes = columns.shape(1);
  require_shape(outcome, {nodes}, "outcome");
  require(own >= 1 && own <= size / 2, "columns must hold all three parts");
  require(size <= 4096, "there are too many columns");
  const double* first = columns.data();
  return {nodes,
          outcome.data(),
          {first, own, nodes},
          {first + own * nodes, own - 1, nodes},
          {first + (2 * own - 1) * nodes, size - 2 * own + 1, nodes}};
}

// The objective of a kernel that always writes both derivatives. It keeps its arrays alive.
template <class Kernel>
Objective objective_of(Index size, py::tuple arrays, Kernel kernel) {
  return {size, [size, arrays, kernel](const double* point, Derivatives out, const Poll& poll) {
            DerivativeBuffer unwanted(size, !out.gradient, !out.hessian);
            return kernel(point, out.gradient ? out.gradient : unwanted.gradient.data(),
                          out.hessian ? out.hessian : unwanted.hessian.data(), poll);
          }};
}

Objective likelihood(const Array<double>& columns, const Array<double>& outcome, Index own) {
  const LatentNodes data = latent_nodes(columns, outcome, own);
  return objective_of(columns.shape(0), py::make_tuple(columns, outcome),
                      [data](auto&&... rest) { return latent_likelihood(data, rest...); });
}

Objective logistic_likelihood(const Array<double>& columns, const Array<double>& outcome) {
  require_shape(columns, {any_length, outcome.size()}, "columns");
  const Index nodes = outcome.size(), size = columns.shape(0);
  return objective_of(size, py::make_tuple(columns, outcome),
                      [=, x = columns.data(), y = outcome.data()](auto&&... rest) {
                        return null_likelihood({x, size, nodes}, nodes, y, rest...);
                      });
}

Objective angle_likelihood(const Array<double>& columns, const Array<double>& outcome, Index own,
                           double precision, Index begin, Index end) {
  const LatentNodes all = latent_nodes(columns, outcome, own);
  require(0 <= begin && begin <= end && end <= all.count, "the range of nodes is out of bounds");
  const LatentNodes some{end - begin, all.outcome + begin, all.own.from_node(begin),
                         all.neighbors.from_node(begin), all.susceptibility.from_node(begin)};
  return objective_of(1 + own + all.susceptibility.count, py::make_tuple(columns, outcome),
                      [some, precision](const double* point, auto&&... rest) {
                        return latent_angle_likelihood(some, point, precision, rest...);
                      });
}

py::tuple em(const Array<double>& columns, const Array<double>& outcome, Index own,
             const Array<double>& start, const Array<double>& units, double tolerance,
             Index max_rounds) {
  const LatentNodes data = latent_nodes(columns, outcome, own);
  const Index size = 1 + own + data.susceptibility.count;
  require_shape(start, {size}, "start");
  require_shape(units, {size, size}, "units");
  const Blas& blas = scipy_blas();
  LatentEmResult result;
  {
    py::gil_scoped_release released;
    result =
        latent_em(blas, data, start.data(), units.data(), tolerance, max_rounds, python_poll());
  }
  return py::make_tuple(to_array(result.theta), result.rounds, result.converged);
}

py::tuple draw_blocks(const Array<std::int32_t>& bounds, const Array<double>& probability,
                      std::uint64_t key) {
  require_shape(bounds, {any_length}, "bounds");
  require(bounds.size() > 0 && bounds.at(0) == 0 && std::ranges::is_sorted(view(bounds)),
          "bounds must rise from 0");
  require_shape(probability, {bounds.size() - 1, bounds.size() - 1}, "probability");
  require(std::ranges::all_of(view(probability), [](double p) { return 0.0 <= p && p <= 1.0; }),
          "probability must lie between 0 and 1");
  BlockGraph graph;
  {
    py::gil_scoped_release released;
    graph = block_model(view(bounds), probability.data(), RandomStream(key), python_poll());
  }
  return py::make_tuple(to_array(graph.starts), to_array(graph.neighbors));
}

// The columns of the nodes [begin, end), of a (columns, nodes) array.
NodeColumns some_nodes(const Array<double>& columns, Index nodes, Index begin, Index end) {
  require_shape(columns, {any_length, nodes}, "a set of columns");
  require(0 <= begin && begin <= end && end <= nodes, "the range of nodes is out of bounds");
  return {columns.data() + begin, columns.shape(0), nodes};
}

// `kept` is what `chances` gave for the same nodes, or is empty.
SusceptibilityGrid grid_of(const Array<double>& columns, const Array<double>& gammas, Index begin,
                           Index end, std::span<const double> kept = {}) {
  require_shape(columns, {any_length, any_length}, "susceptibility");
  require_shape(gammas, {any_length, columns.shape(0)}, "grid");
  const NodeColumns some = some_nodes(columns, columns.shape(1), begin, end);
  const Index nodes = end - begin, points = gammas.shape(0);
  require(kept.empty() || std::ssize(kept) == nodes * points, "kept has the wrong size");
  return {nodes, points, some, gammas.data(), kept.empty() ? nullptr : kept.data()};
}

Array<double> chances(const Array<double>& susceptibility, const Array<double>& gammas, Index begin,
                      Index end) {
  const SusceptibilityGrid grid = grid_of(susceptibility, gammas, begin, end);
  Array<double> kept(grid.points * grid.nodes);
  double* out = kept.mutable_data();
  {
    py::gil_scoped_release released;
    keep_chances(grid, out);
  }
  return kept;
}

Array<double> zeros(Index rows, Index columns) {
  Array<double> result({rows, columns});
  std::ranges::fill(mutable_view(result), 0.0);
  return result;
}

Array<double> susceptible_sums(const Array<double>& susceptibility, const Array<double>& gammas,
                               const Array<double>& kept, const Array<double>& weights, Index begin,
                               Index end) {
  const SusceptibilityGrid grid = grid_of(susceptibility, gammas, begin, end, view(kept));
  const NodeColumns some = some_nodes(weights, grid.columns.stride, begin, end);
  Array<double> sums = zeros(grid.points, some.count);
  double* out = sums.mutable_data();
  {
    py::gil_scoped_release released;
    add_susceptible_sums(grid, some, out);
  }
  return sums;
}

// The rows of `by_node` are the pull and the two weights. Returns the sums and the terms.
template <class Real>
py::tuple score_terms(const Array<double>& susceptibility, const Array<double>& gammas,
                      const Array<double>& kept, const Array<double>& own,
                      const Array<double>& shifts, const Array<double>& by_node,
                      const Array<double>& scale, const Array<double>& factor, Index begin,
                      Index end) {
  const SusceptibilityGrid grid = grid_of(susceptibility, gammas, begin, end, view(kept));
  const Index nodes = grid.columns.stride;
  const NodeColumns some = some_nodes(own, nodes, begin, end);
  require_shape(shifts, {grid.points, some.count}, "shifts");
  require_shape(by_node, {3, nodes}, "by_node");
  require_shape(scale, {grid.points}, "scale");
  require_shape(factor, {nodes}, "factor");
  const NodeColumns rows = some_nodes(by_node, nodes, begin, end);
  Array<double> sums = zeros(grid.points, 4);
  Array<Real> terms({grid.points, grid.nodes});
  double* sums_out = sums.mutable_data();
  Real* terms_out = terms.mutable_data();
  {
    py::gil_scoped_release released;
    add_score_terms(grid, {rows(0), some, shifts.data()}, rows.from_column(1), scale.data(),
                    factor.data() + begin, sums_out, terms_out);
  }
  return py::make_tuple(sums, terms);
}

}  // namespace

void define(py::module_ module) {
  module.def("likelihood", &likelihood);
  module.def("null_likelihood", &logistic_likelihood);
  module.def("angle_likelihood", &angle_likelihood);
  module.def("em", &em);
  module.def("chances", &chances);
  module.def("susceptible_sums", &susceptible_sums);
  module.def("score_terms", &score_terms<double>);
  module.def("rough_score_terms", &score_terms<float>);
  module.def("block_model", &draw_blocks);
}

}  // namespace netfield::bindings::latent_module
