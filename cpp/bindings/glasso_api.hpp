// Python's door to the public graphical lasso.
#pragma once

#include <optional>

#include "common.hpp"
#include "netfield/api/glasso.hpp"

namespace netfield::bindings {

// Of a GlassoResult.
inline py::tuple fields_of(const GlassoSolution& found) {
  return py::make_tuple(to_array(found.diagonal), to_array(found.source), to_array(found.target),
                        to_array(found.values), found.log_det, found.gap, found.sweeps,
                        found.converged);
}

// Returns those for each penalty. The weights are used as they are.
inline py::list glasso_results(Array<double> covariance, Array<double> weights,
                               Array<double> penalties, std::optional<Array<double>> start,
                               double tolerance, int max_sweeps, Index largest_all_double,
                               Index largest_lapack_call) {
  const Index size = covariance.ndim() ? covariance.shape(0) : 0;
  require_shape(covariance, {size, size}, "covariance");
  require_shape(weights, {size, size}, "weights");
  require_shape(penalties, {start ? 1 : any_length}, "penalties");
  if (start) require_shape(*start, {size, size}, "start");
  const api::GlassoOptions options{.weights = weights.data(),
                                   .penalize_diagonal = true,
                                   .tolerance = tolerance,
                                   .max_sweeps = max_sweeps,
                                   .largest_all_double = largest_all_double,
                                   .largest_lapack_call = largest_lapack_call,
                                   .poll = python_poll()};
  const Blas* blas = &scipy_blas();
  const double *S = covariance.data(), *levels = penalties.data();
  std::vector<GlassoSolution> path;
  {
    py::gil_scoped_release released;
    if (start) {
      path.push_back(api::solve_glasso(size, S, *levels, blas, options, start->data()));
    } else {
      path = api::glasso_path(size, S, penalties.size(), levels, blas, options);
    }
  }
  py::list results;
  for (GlassoSolution& each : path) {
    const GlassoSolution found = std::move(each);  // which frees it once it is copied
    results.append(fields_of(found));
  }
  return results;
}

}  // namespace netfield::bindings
