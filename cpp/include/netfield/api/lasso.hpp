// The logistic lasso. Part of netfield/api.hpp.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "netfield/core/penalties.hpp"
#include "netfield/lasso/block_loss.hpp"
#include "netfield/lasso/centering.hpp"
#include "netfield/lasso/lasso.hpp"

namespace netfield::api {

// A dense matrix; or, with `indptr` and `indices`, compressed sparse rows whose indices rise.
struct Matrix {
  Index rows = 0, columns = 0;
  const double* values = nullptr;
  const std::int32_t* indptr = nullptr;
  const std::int32_t* indices = nullptr;
};

struct LassoOptions {
  // In any order. If null, they fall evenly on the log scale, from the least that keeps every
  // penalized coefficient out to 1e-4 of it (1e-2 unless rows outnumber columns).
  const double* penalties = nullptr;
  Index n_penalties = 100;
  const double* weights = nullptr;         // of the rows in the mean; all 1 if null
  const double* penalty_factor = nullptr;  // of the columns; all 1 if null
  const double* lower = nullptr;           // the coefficients' bounds, or minus infinity
  // Coefficients from which to solve for the largest of `penalties`, unless zeros are better.
  const double* start = nullptr;
  double start_intercept = NAN;  // NaN if it is not known
  double tolerance = 1e-8;       // a solve ends with a Newton step that gains less than this
  Poll poll = never_stop;
};

// An entry for each penalty; of `coef`, a row.
struct LassoPath {
  std::vector<double> penalties, intercept, coef;
  std::vector<std::uint8_t> converged;
};

}  // namespace netfield::api

namespace netfield::detail {

// The path of one regression. Its parameters are the intercept of the centered columns, and then
// their coefficients.
class PathProblem {
 public:
  PathProblem(const api::Matrix& X, const double* y, const api::LassoOptions& options)
      : X_(X),
        options_(options),
        successes_(X.rows),
        trials_(X.rows, 1.0),
        factor_(X.columns + 1, 1.0),
        lower_(X.columns + 1, -INFINITY) {
    if (options.weights) {
      const double most = *std::max_element(options.weights, options.weights + X.rows);
      for (Index i = 0; i < X.rows; ++i) trials_[i] = options.weights[i] / most;
    }
    double ones = 0.0, zeros = 0.0;
    for (Index i = 0; i < X.rows; ++i) {
      ones += successes_[i] = y[i] * trials_[i];
      zeros += trials_[i] - successes_[i];
    }
    total_ = ones + zeros;
    has_both_classes = ones > 0.0 && zeros > 0.0;
    log_odds_ = has_both_classes ? std::log(ones) - std::log(zeros) : 0.0;
    factor_[0] = 0.0;
    if (options.penalty_factor) std::copy_n(options.penalty_factor, X.columns, factor_.data() + 1);
    if (options.lower) std::copy_n(options.lower, X.columns, lower_.data() + 1);
  }

  bool has_both_classes;

  api::LassoPath solve_dense(bool with_intercept) {
    centers_ = with_intercept ? column_means(X_.columns, X_.values, trials_, options_.poll)
                              : std::vector<double>(X_.columns);
    if (!with_intercept) log_odds_ = 0.0;
    const auto features =
        centered_rows(X_.rows, X_.values, with_intercept, centers_, options_.poll);
    std::vector<std::int32_t> index(size());
    std::iota(index.begin(), index.end(), 0);
    TargetLoss loss({X_.rows, static_cast<int>(size()), 1, size(), features.get(), index.data(),
                     successes_.data(), trials_.data()},
                    no_blas, options_.poll);
    return solve(loss);
  }

  api::LassoPath solve_sparse() {
    const CenteredSparse matrix(
        {X_.rows, X_.columns, X_.indptr, X_.indices, X_.values, successes_.data(), trials_.data()},
        options_.poll);
    centers_ = matrix.centers;
    if (auto blocks = BlockLoss::of(matrix.data, no_blas, options_.poll)) return solve(*blocks);
    SparseLoss loss(matrix.data);
    return solve(loss);
  }

 private:
  static constexpr Blas no_blas{};  // a single target calls none
  // Stands for infinity, which times a factor of 0 would be NaN.
  static constexpr double largest_penalty = 1e100;

  Index size() const { return X_.columns + 1; }

  // What centering adds to the intercept.
  double shift(const std::vector<double>& point) const {
    return std::inner_product(centers_.begin(), centers_.end(), point.begin() + 1, 0.0);
  }

  template <class Loss>
  api::LassoPath solve(Loss& loss) {
    const Index n = options_.n_penalties;
    api::LassoPath path{{}, std::vector<double>(n), {}, std::vector<std::uint8_t>(n)};
    if (n == 0) return path;
    std::vector<double> point(size());
    for (Index j = 0; j < size(); ++j) point[j] = std::max(lower_[j], j == 0 ? log_odds_ : 0.0);
    if (options_.penalties) {
      path.penalties.assign(options_.penalties, options_.penalties + n);
      if (options_.start) try_start(loss, std::ranges::max(path.penalties), point);
    } else {
      path.penalties = default_grid(loss, point);
    }
    path.coef.reserve(n * X_.columns);
    for (Index k = 1; k <= n; ++k) {  // just to clear some gigabytes takes seconds
      options_.poll();
      path.coef.resize(k * X_.columns);
    }
    if (!walk(loss, point, false, path)) walk(loss, point, true, path);
    return path;
  }

  // Fills the path. Returns false if a thorough look at its end shows that it stopped short.
  template <class Loss>
  bool walk(Loss& loss, std::vector<double> point, bool is_thorough, api::LassoPath& path) const {
    Lasso lasso(loss, factor_, lower_, point, options_.poll);
    if (is_thorough) lasso.be_thorough();
    const double tolerance = options_.tolerance * total_;
    double penalty = 0.0;
    bool converged = false;
    for (const Index k : falling_order(path.penalties)) {
      penalty = std::min(path.penalties[k], largest_penalty) * total_;
      path.converged[k] = converged = lasso.solve(penalty, tolerance, point.data());
      path.intercept[k] = point[0] - shift(point);
      std::copy(point.begin() + 1, point.end(), path.coef.begin() + k * X_.columns);
    }
    lasso.be_thorough();
    return is_thorough || !converged || !lasso.falls_further(penalty, tolerance);
  }

  // Takes the caller's start if it is the better. A wild one would leave the loss no curvature.
  template <class Loss>
  void try_start(Loss& loss, double penalty, std::vector<double>& point) const {
    std::vector<double> given = point, gradient(size());
    for (Index j = 1; j < size(); ++j) given[j] = std::max(options_.start[j - 1], lower_[j]);
    if (!std::isnan(options_.start_intercept)) given[0] = options_.start_intercept + shift(given);
    const auto objective = [&](const std::vector<double>& at) {
      double norm = 0.0;
      for (Index j = 1; j < size(); ++j) norm += factor_[j] * std::abs(at[j]);
      return loss.evaluate(at.data(), gradient.data()) / total_ + penalty * norm;
    };
    if (objective(given) < objective(point)) point = given;
  }

  // Also moves `point` to the solution at the first penalty.
  template <class Loss>
  std::vector<double> default_grid(Loss& loss, std::vector<double>& point) const {
    Lasso lasso(loss, factor_, lower_, point, options_.poll);
    lasso.be_thorough();
    lasso.solve(largest_penalty * total_, 1e-15 * total_, point.data());
    std::vector<double> slope(size()), grid(options_.n_penalties);
    loss.evaluate(point.data(), slope.data());
    double first = 0.0;
    for (Index j = 1; j < size(); ++j) {
      const double pull = lower_[j] < 0.0 ? std::abs(slope[j]) : -slope[j];
      if (factor_[j] > 0.0) first = std::max(first, pull / total_ / factor_[j]);
    }
    first = std::max(first * (1 + 1e-7), 1e-12);              // the margin is for rounding
    const double decades = X_.rows > X_.columns ? 4.0 : 2.0;  // as in glmnet
    const double step = decades / std::max<Index>(options_.n_penalties - 1, 1);
    for (Index k = 0; k < std::ssize(grid); ++k) grid[k] = first * std::pow(10.0, -step * k);
    return grid;
  }

  const api::Matrix& X_;
  const api::LassoOptions& options_;
  std::vector<double> successes_, trials_, factor_, lower_, centers_;
  double total_, log_odds_;
};

}  // namespace netfield::detail

namespace netfield::api {

// Minimizes mean logistic loss + penalty * sum(penalty_factor * |coef|) for each penalty, with a
// free intercept. `y` holds outcomes, or shares of successes.
inline LassoPath solve_lasso(const Matrix& X, const double* y, const LassoOptions& options = {}) {
  if (X.rows < 1 || X.columns < 0) throw std::invalid_argument("X is empty");
  if (options.n_penalties < 0) throw std::invalid_argument("n_penalties is negative");
  detail::PathProblem problem(X, y, options);
  if (!problem.has_both_classes) throw std::domain_error("y must have weight in both classes");
  return X.indptr ? problem.solve_sparse() : problem.solve_dense(true);
}

// The same for a dense X that brings its own column of ones, whose factor is 0. `lower` may be
// null. Writes n_penalties x columns coefficients, and returns whether all converged.
inline bool lasso_path(Index rows, int columns, const double* X, const double* y,
                       const double* factor, const double* lower, Index n_penalties,
                       const double* penalties, double* coef) {
  if (rows < 1 || columns < 1) throw std::invalid_argument("X is empty");
  if (n_penalties < 1) return true;
  const auto is_intercept = [&](Index j) {
    bool is_free = X[j] != 0.0 && factor[j] == 0.0 && (!lower || std::isinf(lower[j]));
    for (Index i = 1; is_free && i < rows; ++i) is_free = X[i * columns + j] == X[j];
    return is_free;
  };
  Index ones = 0;
  while (ones < columns && !is_intercept(ones)) ++ones;
  const LassoOptions options{
      .penalties = penalties, .n_penalties = n_penalties, .penalty_factor = factor, .lower = lower};
  const Matrix matrix{rows, columns, X};
  const LassoPath path = detail::PathProblem(matrix, y, options).solve_dense(ones < columns);
  std::ranges::copy(path.coef, coef);
  for (Index k = 0; ones < columns && k < n_penalties; ++k) {
    coef[k * columns + ones] = path.intercept[k] / X[ones];
  }
  return std::ranges::count(path.converged, 0) == 0;
}

}  // namespace netfield::api
