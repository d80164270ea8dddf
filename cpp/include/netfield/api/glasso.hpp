// The graphical lasso. Part of netfield/api.hpp.
//
// It minimizes -log det P + trace(covariance P) + penalty * sum(weights * |P|). `covariance` is
// symmetric and positive semidefinite. Of `blas`, it uses dpotrf and dpotri.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "netfield/api/warm_glasso.hpp"
#include "netfield/core/penalties.hpp"
#include "netfield/glasso/glasso.hpp"

namespace netfield::api {

struct GlassoOptions {
  const double* weights = nullptr;      // size x size and symmetric; all 1 if null
  const std::uint8_t* zeros = nullptr;  // size x size: pairs held at zero, in either triangle
  bool penalize_diagonal = false;
  double tolerance = 1e-12;  // on the duality gap, per variable
  int max_sweeps = 1000;
  Index largest_all_double = 60;  // past this size, most sweeps are in single precision
  // Past this size a matrix is factored in steps, with a poll between, by dgemm and dpotrs too.
  Index largest_lapack_call = 2500;
  Poll poll = never_stop;
};

// A sparse precision matrix: the vector `diagonal`, and `source`, `target` and `values` for the
// entries above it. It also has `log_det`, the duality `gap`, `sweeps` and `converged`.
using netfield::GlassoSolution;

}  // namespace netfield::api

namespace netfield::detail {

// The options as the solvers take them.
class GlassoProblem {
 public:
  GlassoProblem(Index size, const double* covariance, double least_penalty,
                const api::GlassoOptions& options)
      : input{covariance, options.weights, size, least_penalty},
        settings{options.tolerance, options.max_sweeps, options.largest_all_double,
                 std::max<Index>(options.largest_lapack_call, 1)} {
    if (size < 1 || !(least_penalty >= 0.0)) throw std::invalid_argument("bad size or penalty");
    if (options.weights && options.penalize_diagonal && !options.zeros) return;
    weights_.resize(size * size);
    for (Index i = 0, k = 0; i < size; ++i) {
      options.poll();
      for (Index j = 0; j < size; ++j, ++k) {
        const bool is_held = options.zeros && (options.zeros[k] || options.zeros[j * size + i]);
        weights_[k] = is_held && i != j ? INFINITY : options.weights ? options.weights[k] : 1.0;
      }
      if (!options.penalize_diagonal) weights_[i * (size + 1)] = 0.0;
    }
    input.weights = weights_.data();
  }

  GlassoInput input;
  GlassoSettings settings;

 private:
  std::vector<double> weights_;
};

}  // namespace netfield::detail

namespace netfield::api {

// Solves for each penalty, starting from the larger ones. The solutions keep the penalties' order.
inline std::vector<GlassoSolution> glasso_path(Index size, const double* covariance,
                                               Index n_penalties, const double* penalties,
                                               const Blas* blas,
                                               const GlassoOptions& options = {}) {
  if (n_penalties < 1) return {};
  const std::vector<Index> order = falling_order({penalties, penalties + n_penalties});
  const detail::GlassoProblem problem(size, covariance, penalties[order.back()], options);
  detail::GlassoSolver solver(problem.input, problem.settings, *blas, options.poll);
  std::vector<GlassoSolution> path(n_penalties);
  for (const Index k : order) path[k] = solver.solve(penalties[k]);
  return path;
}

// Solves for one penalty. Any `start` is a guess at the precision: size x size, positive definite.
inline GlassoSolution solve_glasso(Index size, const double* covariance, double penalty,
                                   const Blas* blas, const GlassoOptions& options = {},
                                   const double* start = nullptr) {
  if (!start) return std::move(glasso_path(size, covariance, 1, &penalty, blas, options)[0]);
  const detail::GlassoProblem problem(size, covariance, penalty, options);
  return detail::solve_from(start, problem.input, problem.settings, *blas, options.poll);
}

// Writes a solution as a dense matrix.
inline void write_precision(const GlassoSolution& solution, double* precision) {
  const Index size = std::ssize(solution.diagonal);
  std::fill_n(precision, size * size, 0.0);
  for (Index i = 0; i < size; ++i) precision[i * (size + 1)] = solution.diagonal[i];
  for (std::size_t k = 0; k < solution.values.size(); ++k) {
    const Index i = solution.source[k], j = solution.target[k];
    precision[i * size + j] = precision[j * size + i] = solution.values[k];
  }
}

// Writes the dense precision matrix, with an unpenalized diagonal, and returns the duality gap.
inline double glasso(Index size, const double* covariance, double penalty, const Blas* blas,
                     double* precision) {
  const GlassoSolution solution =
      solve_glasso(size, covariance, penalty, blas, {.largest_lapack_call = size});
  write_precision(solution, precision);
  return solution.gap;
}

}  // namespace netfield::api
