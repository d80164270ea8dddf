// The law of the censored and missing cells of independent Gaussian series, by expectation
// propagation (Minka 2001).
//
// Each cell has a pseudo-observation: a value seen through Gaussian noise. A known cell's has no
// noise, and a missing cell's has so much that it says nothing. A censored cell's is chosen so
// that, given all the other pseudo-observations, the cell gets the mean and variance that its limit
// implies.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/glasso/series.hpp"

namespace netfield {

// The normal density over its distribution function, to 1e-12, without a branch.
inline double normal_hazard(double z) {
  // (x + 4) times Mills's ratio at x, interpolated at Chebyshev's points in (x - 4) / (x + 4).
  constexpr double terms[] = {
      -2.2377733128248818e-07, 1.5032269907856568e-07,  2.2547951124983642e-06,
      -8.0539454453779991e-07, -1.4535078586656409e-05, 1.1122646507525738e-06,
      8.7917412505097075e-05,  -4.4106152267254894e-06, -0.00057920831857212929,
      0.00033412183712044907,  0.004087843918402531,    -0.0087222721441238011,
      -0.018900449722146408,   0.15139176010326283,     -0.46754096304091164,
      0.97040955494957004,     -1.5237709108197213,     1.8932190633079808};
  const double reciprocal = 1.0 / (std::abs(z) + 4.0), t = 1.0 - 8.0 * reciprocal;
  // Three interleaved sums wait a third as long for their multiplications.
  double sums[3] = {};
#pragma GCC unroll 18
  for (int k = 0; k < 18; ++k) sums[k % 3] = sums[k % 3] * (t * t * t) + terms[k];
  const double mills = ((sums[0] * t + sums[1]) * t + sums[2]) * reciprocal;
  const double density = vexp(-z * z / 2) * (std::numbers::inv_sqrtpi / std::numbers::sqrt2);
  return (z < 0.0 ? 1.0 : density) / (z < 0.0 ? mills : 1.0 - density * mills);
}

// A subject's cells, each array with a row for each sample.
struct SubjectCells {
  static constexpr Index batch = 128;

  const double* limit;    // NaN unless the cell is censored; null to hold the pseudo-observations
  const double* center;   // the series' mean
  double *value, *noise;  // the pseudo-observation
  // The law of the cell given the others, before its own pseudo-observation is seen.
  double *mean, *variance;

  // Matches the censored ones' pseudo-observations to their means and variances. As one loop, its
  // chain of divisions would be too long for the processor to overlap.
  void match(Index first, Index count) const {
    const auto is_known = [](double x) { return x != x; };
    if (!limit || std::all_of(limit + first, limit + first + count, is_known)) return;
    for (const Index last = first + count; first < last; first += batch) {
      vectorized([*this, first, size = std::min(batch, last - first)] {
        double sd[batch], z[batch], hazard[batch];
#pragma omp simd
        for (Index k = 0; k < size; ++k) {
          sd[k] = std::sqrt(variance[first + k]);
          // Beyond 7 standard deviations a limit says nothing, and the noise would overflow.
          const double reach = (limit[first + k] - mean[first + k]) / sd[k];
          z[k] = reach < 7.0 ? reach : 7.0;
        }
#pragma omp simd
        for (Index k = 0; k < size; ++k) hazard[k] = normal_hazard(z[k]);
#pragma omp simd
        for (Index k = 0; k < size; ++k) renew(first + k, sd[k], z[k], hazard[k]);
      });
    }
  }

  void renew(Index at, double sd, double z, double hazard) const {
    const double tail = 1.0 / (z * z);
    // Of the truncated law: how far its mean is below the limit, and its variance. Far out, series
    // replace differences that would cancel.
    const double depth = z < -30.0 ? -z * tail * (1.0 - tail * (2.0 - 10.0 * tail)) : hazard + z;
    const double kept =
        z < -30.0 ? tail * (1.0 - tail * (6.0 - 50.0 * tail)) : 1.0 - hazard * depth;
    const double new_value = mean[at] - sd / depth,
                 new_noise = variance[at] * kept / (hazard * depth);
    const bool is_censored = limit[at] == limit[at];
    value[at] = is_censored ? new_value : value[at];
    noise[at] = is_censored ? new_noise : noise[at];
  }
};

// What a subject's cells say of each variable's lasting level.
//
// The messages are passed as if the level were zero, for the values and for a series of ones. Given
// the level, a cell's mean is higher by the level times its `exposure`: what those messages leave
// of the ones. Each cell is so one observation of the level, which can be taken out and put back.
class LevelEvidence {
 public:
  void start(const SubjectSeries& series, const double* sd) {
    p_ = series.variables();
    work_.assign((series.visits() + 7) * p_, 0.0);
    for (Index j = 0; j < p_; ++j) {
      row(information)[j] = 1.0 / std::max(series.levels[j] * sd[j] * sd[j], 1e-100);
    }
  }

  // The filter's mean of the ones, its evidence from later cells, and its mean before visit t.
  double* filtered_ones() { return row(ones); }
  double* later_ones() { return row(later); }
  double* predicted_ones(Index t) { return row(7 + t); }
  double* exposures() { return row(exposure); }

  // Keeps the law that a visit's cells have at a level of zero.
  void hold(const SubjectCells& cells, Index first) {
    std::copy_n(cells.mean + first, p_, row(mean));
    std::copy_n(cells.variance + first, p_, row(variance));
  }

  // Adds those cells' pseudo-observations, or with a `sign` of -1 takes them out.
  void count(const SubjectCells& cells, Index first, double sign) {
#pragma omp simd
    for (Index j = 0; j < p_; ++j) {
      const double weight = sign * row(exposure)[j] / (row(variance)[j] + cells.noise[first + j]);
      row(information)[j] += weight * row(exposure)[j];
      row(score)[j] += weight * (cells.value[first + j] - row(mean)[j]);
    }
  }

  // Adds the level, as the counted cells know it, to the law of that visit's.
  void add_to(const SubjectCells& cells, Index first) {
#pragma omp simd
    for (Index j = 0; j < p_; ++j) {
      const double share = row(exposure)[j] / row(information)[j];
      cells.mean[first + j] += share * row(score)[j];
      cells.variance[first + j] += share * row(exposure)[j];
    }
  }

 private:
  enum Row : Index { information, score, exposure, mean, variance, ones, later };
  double* row(Index k) { return work_.data() + k * p_; }

  Index p_ = 0;
  std::vector<double> work_;
};

class CellMatcher {
 public:
  // Matches each cell to the earlier ones if `causal`, and otherwise to all the others.
  void apply(const SubjectSeries& series, const double* sd, SubjectCells cells, bool causal,
             const Poll& poll) {
    if (series.power < 2) {
      work_.assign((series.visits() + 6) * series.variables(), 0.0);
      if (series.has_levels) {
        return vectorized([&] { by_messages<true>(series, sd, cells, causal, poll); });
      }
      return vectorized([&] { by_messages<false>(series, sd, cells, causal, poll); });
    }
    for (Index j = 0; j < series.variables(); ++j) {
      poll();
      by_conditioning(series, j, sd[j], cells, causal, poll);
    }
  }

 private:
  // Powers 0 and 1: a Kalman filter forward, then the later cells' evidence backward.
  template <bool has_levels>
  void by_messages(const SubjectSeries& series, const double* sd, SubjectCells cells, bool causal,
                   const Poll& poll) {
    const Index p = series.variables(), visits = series.visits();
    // For each variable: the variances of its white noise and its Markov signal; the filter's mean
    // and variance of the signal; and the later cells' message, as a precision and that times a
    // mean.
    double *white = work_.data(), *signal = white + p, *state = white + 2 * p;
    double *uncertainty = white + 3 * p, *precision = white + 4 * p, *evidence = white + 5 * p;
    double* lost = white + 6 * p;  // the share of the signal, since the visit before
    series.white_shares(white);
    if constexpr (has_levels) levels_.start(series, sd);
    for (Index j = 0; j < p; ++j) {
      white[j] *= sd[j] * sd[j];
      uncertainty[j] = signal[j] = sd[j] * sd[j] - white[j];
    }
    // Until the backward pass reaches a cell, its mean and variance are the filter's, of the
    // signal.
    for (Index t = 0, first = 0; t < visits; ++t, first += p) {
      if (t % 256 == 255) poll();
      series.losses(t, lost + first);
#pragma omp simd
      for (Index j = 0; j < p; ++j) {
        const Index at = first + j;
        const double gone = lost[at], decay = 1.0 - gone;
        state[j] *= decay;
        uncertainty[j] = decay * decay * uncertainty[j] + signal[j] * gone * (2.0 - gone);
        cells.mean[at] = state[j] + cells.center[at];
        cells.variance[at] = uncertainty[j] + white[j];
        if constexpr (has_levels) {
          levels_.predicted_ones(t)[j] = levels_.filtered_ones()[j] *= decay;
          levels_.exposures()[j] = 1.0 - levels_.filtered_ones()[j];
        }
      }
      if constexpr (has_levels) {
        levels_.hold(cells, first);
        levels_.add_to(cells, first);
      }
      if (causal) cells.match(first, p);
      if constexpr (has_levels) levels_.count(cells, first, 1.0);
      if (!causal) {
        std::copy_n(state, p, cells.mean + first);
        std::copy_n(uncertainty, p, cells.variance + first);
      }
#pragma omp simd
      for (Index j = 0; j < p; ++j) {
        const Index at = first + j;
        const double error = white[j] + cells.noise[at],
                     gain = uncertainty[j] / (uncertainty[j] + error);
        state[j] += gain * (cells.value[at] - cells.center[at] - state[j]);
        uncertainty[j] = gain * error;
        if constexpr (has_levels) levels_.filtered_ones()[j] += gain * levels_.exposures()[j];
      }
    }
    if (causal) return;
    for (Index t = visits - 1, first = t * p; t >= 0; --t, first -= p) {
      if (t % 256 == 255) poll();
#pragma omp simd
      for (Index j = 0; j < p; ++j) {
        const Index at = first + j;
        const double prior = cells.variance[at], shrink = 1.0 / (1.0 + prior * precision[j]);
        cells.mean[at] = cells.center[at] + (cells.mean[at] + prior * evidence[j]) * shrink;
        cells.variance[at] = prior * shrink + white[j];
        if constexpr (has_levels) {
          const double ones = levels_.predicted_ones(t)[j] + prior * levels_.later_ones()[j];
          levels_.exposures()[j] = 1.0 - ones * shrink;
        }
      }
      if constexpr (has_levels) {
        levels_.hold(cells, first);
        levels_.count(cells, first, -1.0);
        levels_.add_to(cells, first);
      }
      cells.match(first, p);
      if constexpr (has_levels) levels_.count(cells, first, 1.0);
      if (t == 0) break;
#pragma omp simd
      for (Index j = 0; j < p; ++j) {
        const Index at = first + j;
        const double decay = 1.0 - lost[at], renewal = signal[j] * lost[at] * (2.0 - lost[at]);
        const double error = white[j] + cells.noise[at], both = 1.0 + error * precision[j];
        const double carried = decay / (error + renewal * both);
        evidence[j] = carried * (cells.value[at] - cells.center[at] + error * evidence[j]);
        precision[j] = carried * decay * both;
        if constexpr (has_levels) {
          levels_.later_ones()[j] = carried * (1.0 + error * levels_.later_ones()[j]);
        }
      }
    }
  }

  // Power 2: the joint law of a variable's cells is conditioned on one pseudo-observation after
  // another.
  void by_conditioning(const SubjectSeries& series, Index j, double sd, SubjectCells cells,
                       bool causal, const Poll& poll) {
    const Index size = series.visits(), p = series.variables();
    const SerialCorrelation law = series.law(j);
    const double signal = 1.0 - std::max(law.nugget, least_smooth_nugget);
    means_.resize(size);
    joint_.resize(size * size);
    for (Index t = 0; t < size; ++t) {
      means_[t] = cells.center[t * p + j];
      for (Index s = 0; s < size; ++s) {
        const double gap = series.times[t] - series.times[s];
        const double within = s == t ? 1.0 : signal * vexp(-law.tau * gap * gap);
        joint_[t * size + s] = sd * sd * (law.level + within);
      }
    }
    for (Index t = 0, at = j; t < size; ++t, at += p) {
      if (t % 16 == 15) poll();
      cells.mean[at] = means_[t];
      cells.variance[at] = std::max(joint_[t * size + t], sd * sd * least_smooth_nugget / 2);
      if (causal) cells.match(at, 1);
      const double total = cells.variance[at] + cells.noise[at];
      condition(t, (cells.value[at] - means_[t]) / total, 1.0 / total);
    }
    if (causal) return;
    for (Index t = size - 1, at = t * p + j; t >= 0; --t, at -= p) {
      if (t % 16 == 15) poll();
      if (cells.noise[at] == 0.0) continue;
      const double variance = joint_[t * size + t], share = variance / cells.noise[at];
      if (!(share > 0.0 && share < 1.0 - 1e-9)) continue;  // rounding leaves nothing to divide
      cells.mean[at] = (means_[t] - share * cells.value[at]) / (1.0 - share);
      cells.variance[at] = variance / (1.0 - share);
      cells.match(at, 1);
      const double gain = cells.variance[at] / (cells.variance[at] + cells.noise[at]);
      const double mean = cells.mean[at] + gain * (cells.value[at] - cells.mean[at]);
      condition(t, (mean - means_[t]) / variance,
                (1.0 - gain * cells.noise[at] / variance) / variance);
    }
  }

  // Moves the means by `shift`, and the covariances by `-cut`, along cell t's covariances.
  void condition(Index t, double shift, double cut) {
    const Index size = std::ssize(means_);
    work_.assign(joint_.begin() + t * size, joint_.begin() + (t + 1) * size);
    for (double& each : work_) each = std::abs(each) > 1e-100 ? each : 0.0;  // subnormals are slow
    const double* along = work_.data();
    vectorized([=, means = means_.data(), joint = joint_.data()] {
      for (Index s = 0; s < size; ++s) {
        if (along[s] == 0.0) continue;
        means[s] += shift * along[s];
        double *row = joint + s * size, factor = cut * along[s];
#pragma omp simd
        for (Index r = 0; r < size; ++r) row[r] -= factor * along[r];
      }
    });
  }

  std::vector<double> work_, means_, joint_;
  LevelEvidence levels_;
};

}  // namespace netfield
