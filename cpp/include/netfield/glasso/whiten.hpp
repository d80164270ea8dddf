// Removes, or adds, the correlation between one subject's samples.
//
// Samples a time d apart have the correlation (1 - nugget) exp(-tau d^power). With L the Cholesky
// factor of that matrix, whitening multiplies the rows by L^-1 and coloring by L.
//
// A subject may also have a lasting level, whose variance is added to every entry. The filters then
// run on a series of ones too. What they leave of it, the `exposure`, is how much of the level is
// in an innovation, and the level is estimated from those by recursive least squares (de Jong
// 1991).
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

struct SerialCorrelation {
  double tau, nugget;
  int power;           // 0, 1 or 2
  double level = 0.0;  // its variance, over that within a subject
};

// Power 2 is numerically singular without a little white noise.
inline constexpr double least_smooth_nugget = 1e-6;

class Whitener {
 public:
  Whitener(Index columns, bool color)
      : columns_(columns), color_(color), state_(columns), level_(columns) {}

  // Transforms a row of `in` for each of the rising times. Returns log det of the correlation.
  double apply(SerialCorrelation law, std::span<const double> times, const double* in, double* out,
               const Poll& poll) {
    if (law.power == 2) return by_cholesky(law, times, in, out, poll);
    if (law.level > 0) return vectorized([&] { return by_filter<true>(law, times, in, out); });
    return vectorized([&] { return by_filter<false>(law, times, in, out); });
  }

  // The same for power 2, where each row may carry `noise` of its own.
  double by_cholesky(SerialCorrelation law, std::span<const double> times, const double* in,
                     double* out, const Poll& poll, std::span<const double> noise = {}) {
    factor_.resize(times.size() * times.size());
    return vectorized([&] { return factorize(law, times, in, out, poll, noise); });
  }

 private:
  double factorize(SerialCorrelation law, std::span<const double> times, const double* in,
                   double* out, const Poll& poll, std::span<const double> noise) {
    const Index visits = std::ssize(times);
    const double signal = 1.0 - std::max(law.nugget, least_smooth_nugget);
    const double* white = color_ ? in : out;
    double log_det = 0.0;
    for (Index k = 0; k < visits; ++k) {
      if (k % 64 == 63) poll();
      double *row = factor_.data() + k * visits, *past = state_.data();
      std::fill(state_.begin(), state_.end(), 0.0);
      double variance = law.level + (noise.empty() ? 1.0 : 1.0 + noise[k]);
      for (Index l = 0; l < k; ++l) {
        const double *other = factor_.data() + l * visits, gap = times[k] - times[l];
        double shared = 0.0;
#pragma omp simd reduction(+ : shared)
        for (Index i = 0; i < l; ++i) shared += row[i] * other[i];
        const double entry =
            (law.level + signal * std::exp(-law.tau * gap * gap) - shared) / other[l];
        row[l] = std::abs(entry) > 1e-100 ? entry : 0.0;  // subnormal numbers are slow
        variance -= entry * entry;
#pragma omp simd
        for (Index j = 0; j < columns_; ++j) past[j] += entry * white[l * columns_ + j];
      }
      const double spread = row[k] = std::sqrt(variance);
      for (Index j = 0, at = k * columns_; j < columns_; ++j, ++at) {
        out[at] = color_ ? past[j] + spread * in[at] : (in[at] - past[j]) / spread;
      }
      log_det += std::log(variance);
    }
    return log_det;
  }

  // Powers 0 and 1 are a Markov signal plus noise, so a Kalman filter takes linear time.
  template <bool has_level>
  double by_filter(SerialCorrelation law, std::span<const double> times, const double* in,
                   double* out) {
    const double noise = law.power == 0 ? -std::expm1(-law.tau) : law.nugget;
    const double signal = 1.0 - noise;
    double *state = state_.data(), *level = level_.data();
    std::ranges::fill(state_, 0.0);
    if constexpr (has_level) std::ranges::fill(level_, 0.0);
    double uncertainty = signal, log_det = 0.0, ones = 0.0, level_variance = law.level;
    for (std::size_t k = 0; k < times.size(); ++k, in += columns_, out += columns_) {
      const bool moves = k > 0 && law.power == 1;
      const double lost = moves ? -std::expm1(-law.tau * (times[k] - times[k - 1])) : 0.0;
      const double decay = 1.0 - lost;
      uncertainty = decay * decay * uncertainty + signal * lost * (2.0 - lost);
      const double variance = uncertainty + noise, gain = uncertainty / variance;
      const double exposure = 1.0 - decay * ones;
      const double total = has_level ? variance + exposure * exposure * level_variance : variance;
      const double level_gain = level_variance * exposure / total;
      const double spread = std::sqrt(total), reciprocal = 1.0 / spread;
      const bool color = color_;
#pragma omp simd
      for (Index j = 0; j < columns_; ++j) {
        const double carried = decay * state[j], lasting = has_level ? exposure * level[j] : 0.0;
        const double expected = has_level ? carried + lasting : carried;
        const double surprise = color ? spread * in[j] : in[j] - expected;
        out[j] = color ? expected + surprise : surprise * reciprocal;
        state[j] = carried + gain * (has_level ? surprise + lasting : surprise);
        if constexpr (has_level) level[j] += level_gain * surprise;
      }
      uncertainty = gain * noise;
      if constexpr (has_level) {
        ones = 1.0 - exposure * (1.0 - gain);
        level_variance *= variance / total;
      }
      log_det += std::log(total);
    }
    return log_det;
  }

  Index columns_;
  bool color_;
  std::vector<double> state_, level_, factor_;
};

// Adds `weight` times the products of each column with the first `terms`, and last with itself, to
// the rows of `sums`.
inline void add_products(const double* rows, Index count, Index columns, Index terms, double weight,
                         double* sums) {
  for (const double* row = rows; row < rows + count * columns; row += columns) {
    for (Index k = 0; k < terms; ++k) {
      double *sum = sums + k * columns, factor = weight * row[k];
#pragma omp simd
      for (Index j = 0; j < columns; ++j) sum[j] += factor * row[j];
    }
    double* squares = sums + terms * columns;
#pragma omp simd
    for (Index j = 0; j < columns; ++j) squares[j] += weight * row[j] * row[j];
  }
}

}  // namespace netfield
