// The logistic loss of binomial counts, with its first two derivatives in the linear predictor.
#pragma once

#include "netfield/core/math.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

// Returns the summed negative log-likelihood. `eta` comes in as the linear predictor and leaves as
// the loss's derivative, trials * p - successes; `curvature` gets trials * p * (1 - p), and its sum
// is added to any `total_curvature`.
inline double binomial_terms(Index n, const double* successes, const double* trials, double* eta,
                             double* curvature, double* total_curvature = nullptr) {
  return vectorized([=] {
    constexpr Index chunk = 256;
    constexpr double halving = 0.41421356237309503;  // sqrt(2) - 1
    double loss = 0.0, total = 0.0, ratios[chunk], chances[chunk];
    // Three loops cut each chain of dependent operations short, so that more of them overlap.
    for (Index first = 0; first < n; first += chunk) {
      const Index last = n < first + chunk ? n : first + chunk;
#pragma omp simd
      for (Index i = first; i < last; ++i) curvature[i] = exp_tail(eta[i]);
#pragma omp simd
      for (Index i = first; i < last; ++i) {
        // log(1 + tail) = halved log 2 + log((1 + s) / (1 - s)); one division gives that ratio s
        // and the probability.
        const double tail = curvature[i], halved = tail > halving ? 1.0 : 0.0;
        const double below = tail + 2.0 + halved, inverse = 1.0 / ((1.0 + tail) * below);
        ratios[i - first] = (tail - halved) * (1.0 + tail) * inverse;
        chances[i - first] = below * inverse;
      }
#pragma omp simd reduction(+ : loss, total)
      for (Index i = first; i < last; ++i) {
        const double x = eta[i], tail = curvature[i];
        const double likely = chances[i - first], unlikely = tail * likely;
        // Counting the outcomes that x makes less likely keeps every term free of cancellation.
        const double surprises = x < 0.0 ? successes[i] : trials[i] - successes[i];
        const double slope = trials[i] * unlikely - surprises;
        const double halves = tail > halving ? detail::log_two : 0.0;
        loss +=
            trials[i] * (halves + detail::log_ratio(ratios[i - first])) + surprises * std::abs(x);
        eta[i] = x < 0.0 ? slope : -slope;
        curvature[i] = trials[i] * (likely * unlikely + 1e-14);  // bounds a Newton step
        total += curvature[i];
      }
    }
    if (total_curvature) *total_curvature += total;
    return loss;
  });
}

}  // namespace netfield
