// The graphical lasso from a guess at its solution. Not public.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>

#include "netfield/glasso/glasso.hpp"

namespace netfield::detail {

// Sets the component's regressions to those of the precision matrix `start`, and W to its inverse.
inline void adopt_precision(const double* start, const OrderedInput& input, CertifiedAscent& ascent,
                            BlockFactor factor, const Poll& poll) {
  for (Index i = ascent.begin; i < ascent.end; ++i) {
    if (i % 64 == 63) poll();
    const double* given = start + input.order[i] * input.size;
    double* row = ascent.dual[i];
    for (Index j = ascent.begin; j < ascent.end; ++j) {
      row[j] = given[input.order[j]] / (input.scale[i] * input.scale[j]);
    }
    ascent.diagonal[i] = row[i];
    for (Index j = ascent.begin; j < ascent.end; ++j) {
      if (j == i || row[j] == 0.0 || std::isinf(ascent.weight[i][j])) continue;
      ascent.regressions[i].push_back({j, -row[j] / row[i]});
    }
  }
  if (!factor.factorize()) throw std::invalid_argument("start is not positive definite");
  factor.invert();
  for (Index i = ascent.begin; i < ascent.end; ++i) {
    if (i % 64 == 63) poll();
    for (Index j = ascent.begin; j < i; ++j) ascent.dual[i][j] = ascent.dual[j][i];
  }
}

// Solves at the input's least penalty. A draft in single precision would not speed a close start.
inline GlassoSolution solve_from(const double* start, GlassoInput given, GlassoSettings settings,
                                 const Blas& blas, const Poll& poll) {
  const OrderedInput input(given, poll);
  CertifiedAscent ascent(input.size, settings, blas, poll);
  input.fill(ascent.sample, ascent.weight, 1.0, poll);
  ascent.penalty = std::max(given.least_penalty, 1e-200);  // an infinite weight must stay so
  GlassoSolution solution;
  for (Index begin = 0, end; begin < input.size; begin = end) {
    for (end = begin + 1; end < input.size && input.link[end] > ascent.penalty;) ++end;
    ascent.begin = begin, ascent.end = end, ascent.sweeps = 0;
    adopt_precision(start, input, ascent,
                    {ascent.dual, begin, end, settings.largest_lapack_call, blas, poll}, poll);
    ascent.finish(ascent.extrapolate(0.0));
    report(input, ascent, ascent.edges, ascent.sweeps, solution);
    for (Index i = begin; i < end; ++i) solution.log_det += 2.0 * std::log(input.scale[i]);
    solution.log_det += ascent.log_det;
    solution.gap += std::max(ascent.gap, 0.0);
    solution.converged &= ascent.gap <= ascent.goal();
  }
  return solution;
}

}  // namespace netfield::detail
