// Whitens each variable of a subject by a filter of its own.
//
// A variable may have its own rate, nugget and level, and a cell may carry extra noise. The mean's
// design then whitens differently for each variable, so the least squares are gathered here too.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/glasso/whiten.hpp"

namespace netfield {

// 1 - exp(-x) for x >= 0, without the cancellation near 0.
inline double faded(double x) {
  const double series = x * (1 - x * (1.0 / 2 - x * (1.0 / 6 - x * (1.0 / 24 - x / 120))));
  return x < 0.01 ? series : 1.0 - vexp(-x);
}

// One subject's samples. Variable j has the rate `rate * speeds[j]`.
struct SubjectSeries {
  std::span<const double> times, speeds, nuggets, levels;
  double rate;
  int power;
  bool is_uniform;  // whether all speeds are equal, and all nuggets
  bool has_levels;

  Index visits() const { return std::ssize(times); }
  Index variables() const { return std::ssize(speeds); }
  SerialCorrelation law(Index j) const { return {rate * speeds[j], nuggets[j], power, levels[j]}; }

  // For powers 0 and 1: each variable's share of the variance that is not the Markov signal.
  void white_shares(double* out) const {
    each_variable(out, [this](Index j) { return power == 0 ? faded(law(j).tau) : nuggets[j]; });
  }

  // For powers 0 and 1: the share of each variable's signal that fades before visit t.
  void losses(Index t, double* out) const {
    const double time = t > 0 && power == 1 ? rate * (times[t] - times[t - 1]) : 0.0;
    each_variable(out, [time, speed = speeds.data()](Index j) { return faded(time * speed[j]); });
  }

 private:
  template <class Value>
  void each_variable(double* out, Value value) const {
    const Index p = variables();
    if (is_uniform && p > 0) return std::fill(out, out + p, value(0));
#pragma omp simd
    for (Index j = 0; j < p; ++j) out[j] = value(j);
  }
};

class SeriesWhitener {
 public:
  // Rows of a subject. `noise`, in units of a variable's variance, may be null; so may `out`.
  struct Rows {
    const double *values, *noise, *design;
    double* out;
  };

  SeriesWhitener(Index variables, Index terms, bool color)
      : p_(variables),
        layers_(terms + 1),
        color_(color),
        state_(layers_ * p_),
        level_(layers_ * p_),
        white_(layers_ * p_),
        work_(12 * p_) {}

  // Writes the transformed values, and each variable's log determinant less that of its cells'
  // 1 + noise. Adds `weight` times the products of the whitened design and values, the values last,
  // to the lower triangle of `gram`, which is (terms + 1, terms + 1, variables).
  void apply(const SubjectSeries& series, Rows rows, double weight, double* log_det, double* gram,
             const Poll& poll) {
    if (series.power == 2) {
      by_cholesky(series, rows, weight, log_det, gram, poll);
    } else if (series.has_levels) {
      vectorized([&] { by_filter<true>(series, rows, weight, log_det, gram, poll); });
    } else {
      vectorized([&] { by_filter<false>(series, rows, weight, log_det, gram, poll); });
    }
  }

 private:
  template <bool has_levels>
  void by_filter(const SubjectSeries& series, Rows rows, double weight, double* log_det,
                 double* gram, const Poll& poll) {
    const Index p = p_, terms = layers_ - 1;
    // A Kalman filter for each variable. `share` is its white noise, `uncertainty` the variance of
    // its signal given the past, and `inverse_sd` one over the innovation's standard deviation.
    double *share = work_.data(), *uncertainty = share + p, *decay = share + 2 * p;
    double *gain = share + 3 * p, *inverse_sd = share + 4 * p, *none = share + 5 * p;
    double *variances = share + 6 * p, *noises = share + 7 * p;  // running products, to spare logs
    // For the levels; see whiten.hpp.
    double *ones = share + 8 * p, *exposure = share + 9 * p;
    double *level_variance = share + 10 * p, *level_gain = share + 11 * p;
    std::ranges::fill(state_, 0.0);
    if constexpr (has_levels) {
      std::ranges::fill(level_, 0.0);
      std::fill_n(ones, p, 0.0);
      std::ranges::copy(series.levels, level_variance);
    }
    series.white_shares(share);
    for (Index j = 0; j < p; ++j) {
      uncertainty[j] = 1.0 - share[j];
      log_det[j] = 0.0;
      variances[j] = noises[j] = 1.0;
    }
    for (Index t = 0; t < series.visits(); ++t) {
      if (t % 256 == 255) poll();
      const double* noise = rows.noise ? rows.noise + t * p : none;
      series.losses(t, decay);
#pragma omp simd
      for (Index j = 0; j < p; ++j) {
        const double lost = decay[j], kept = decay[j] = 1.0 - lost, error = share[j] + noise[j];
        const double prior = kept * kept * uncertainty[j] + (1.0 - share[j]) * lost * (2.0 - lost);
        const double inverse = 1.0 / (prior + error);
        gain[j] = prior * inverse;
        uncertainty[j] = prior * inverse * error;
        double total = prior + error, inverse_total = inverse;
        if constexpr (has_levels) {
          exposure[j] = 1.0 - kept * ones[j];
          ones[j] = 1.0 - exposure[j] * error * inverse;
          total += exposure[j] * exposure[j] * level_variance[j];
          inverse_total = 1.0 / total;
          level_gain[j] = level_variance[j] * exposure[j] * inverse_total;
          level_variance[j] *= (prior + error) * inverse_total;
        }
        inverse_sd[j] = std::sqrt(inverse_total);
        variances[j] *= total;
        noises[j] *= 1.0 + noise[j];
      }
      if (t % 4 == 3 || t + 1 == series.visits()) {
#pragma omp simd
        for (Index j = 0; j < p; ++j) {
          log_det[j] += vlog(variances[j] / noises[j]);
          variances[j] = noises[j] = 1.0;
        }
      }
      for (Index k = 0; k <= terms; ++k) {
        double *state = state_.data() + k * p, *white = white_.data() + k * p;
        if (k < terms) std::fill_n(white, p, rows.design[t * terms + k]);
        if (k == terms) std::copy_n(rows.values + t * p, p, white);
        double* level = level_.data() + k * p;
        const auto advance = [=]<bool color>() {
#pragma omp simd
          for (Index j = 0; j < p; ++j) {
            const double carried = decay[j] * state[j];
            const double lasting = has_levels ? exposure[j] * level[j] : 0.0;
            const double expected = has_levels ? carried + lasting : carried;
            const double surprise = color ? white[j] / inverse_sd[j] : white[j] - expected;
            white[j] = color ? expected + surprise : surprise * inverse_sd[j];
            state[j] = carried + gain[j] * (has_levels ? surprise + lasting : surprise);
            if constexpr (has_levels) level[j] += level_gain[j] * surprise;
          }
        };
        color_ ? advance.template operator()<true>() : advance.template operator()<false>();
        for (Index l = 0; l <= k; ++l) {
          double* sum = gram + (k * layers_ + l) * p;
          const double* other = white_.data() + l * p;
#pragma omp simd
          for (Index j = 0; j < p; ++j) sum[j] += weight * white[j] * other[j];
        }
      }
      if (rows.out) std::copy_n(white_.data() + terms * p, p, rows.out + t * p);
    }
  }

  // Power 2, one variable at a time.
  void by_cholesky(const SubjectSeries& series, Rows rows, double weight, double* log_det,
                   double* gram, const Poll& poll) {
    const Index visits = series.visits(), terms = layers_ - 1;
    std::vector<double> in(visits * layers_), out(in.size()), noise(visits);
    Whitener whitener(layers_, color_);
    for (Index j = 0; j < p_; ++j) {
      log_det[j] = 0.0;
      for (Index t = 0; t < visits; ++t) {
        std::copy_n(rows.design + t * terms, terms, in.data() + t * layers_);
        in[t * layers_ + terms] = rows.values[t * p_ + j];
        noise[t] = rows.noise ? rows.noise[t * p_ + j] : 0.0;
        log_det[j] -= std::log1p(noise[t]);
      }
      log_det[j] +=
          whitener.by_cholesky(series.law(j), series.times, in.data(), out.data(), poll, noise);
      for (Index t = 0; t < visits; ++t) {
        const double* white = out.data() + t * layers_;
        if (rows.out) rows.out[t * p_ + j] = white[terms];
        for (Index k = 0; k <= terms; ++k) {
          for (Index l = 0; l <= k; ++l) {
            gram[(k * layers_ + l) * p_ + j] += weight * white[k] * white[l];
          }
        }
      }
    }
  }

  Index p_, layers_;
  bool color_;
  std::vector<double> state_, level_, white_, work_;
};

}  // namespace netfield
