// Newton's method in a trust region, for a smooth log-likelihood that need not be concave.
#pragma once

#include <span>

#include "netfield/optimize/objective.hpp"
#include "netfield/optimize/trust_step.hpp"

namespace netfield {

struct Maximum {
  std::vector<double> point;
  double value;
  std::vector<double> hessian;
  bool converged = false;
  int evaluations = 1;
  int known = -1;  // which of the known maxima the climb was about to reach, if any
};

struct ClimbLimits {
  double tolerance;  // on the length of Newton's last step
  double radius;     // of the first step
  int max_evaluations;
  double least_radius;
};

class Climb {
 public:
  Climb(const Objective& objective, const Blas& blas, Dsyev dsyev, const Poll& poll)
      : objective_(objective),
        size_(static_cast<int>(objective.size)),
        blas_(blas),
        dsyev_(dsyev),
        poll_(poll) {}

  Maximum from(const double* start, const ClimbLimits& limits, std::span<const Maximum> known) {
    Place here = at({start, start + size_});
    if (!size_ || here.value == -INFINITY) return end(here, here.value > -INFINITY);
    std::vector<double> step(size_), proposal(size_);
    double radius = limits.radius;
    for (int idle = 0;;) {
      poll_();
      const auto [length, gain, is_newton] =
          trust_step(blas_, dsyev_, size_, here.slopes.gradient.data(), here.slopes.hessian.data(),
                     std::max(radius, limits.tolerance), radius, singular, step.data());
      for (int j = 0; j < size_; ++j) proposal[j] = here.point[j] + step[j];
      if (is_newton && length <= limits.tolerance) {
        here.point = proposal, here.value += gain;
        return end(here, is_curved(here.slopes.hessian));
      }
      if (evaluations_ >= limits.max_evaluations || idle >= idle_steps ||
          radius < limits.least_radius) {
        return end(here, false);
      }
      for (int k = 0; is_newton && k < std::ssize(known); ++k) {
        if (leads_to(known[k], here.value, proposal, limits.tolerance)) return end(here, true, k);
      }
      Place trial = at(proposal);
      const double noise = rounding * (1 + std::abs(here.value));
      const double agreement = (trial.value - here.value + noise) / (gain + noise);
      idle = gain <= noise ? idle + 1 : 0;
      // The usual rule: accept any real gain, and resize by how well it was foreseen.
      if (agreement > 0.01) here = std::move(trial);
      if (agreement < 0.25) radius = std::max(length / 3, 1e-30);
      if (agreement > 0.75) radius = std::max(radius, 2 * length);
    }
  }

 private:
  static constexpr double rounding = 1e-13;  // of a long sum, relative to its value
  static constexpr double singular = 1e-13;  // the least curvature that counts, over the largest
  static constexpr int idle_steps = 3;       // that gain only rounding, before the climb gives up

  struct Place {
    std::vector<double> point;
    DerivativeBuffer slopes;
    double value;  // minus infinity unless all is finite
  };

  Place at(std::vector<double> point) {
    Place place{std::move(point), {size_, true, true}, 0.0};
    double total = place.value = objective_.at(place.point.data(), place.slopes.out(), poll_);
    for (const double slope : place.slopes.gradient) total += std::abs(slope);
    for (const double bend : place.slopes.hessian) total += std::abs(bend);
    if (!std::isfinite(total)) place.value = -INFINITY;
    ++evaluations_;
    return place;
  }

  Maximum end(Place& place, bool converged, int known = -1) const {
    return {std::move(place.point), place.value, std::move(place.slopes.hessian), converged,
            evaluations_,           known};
  }

  // Rounding can carry a singular matrix through Cholesky's factorization.
  bool is_curved(std::vector<double> hessian) const {
    int size = size_, room = 34 * size, failed = 0;
    std::vector<double> bends(size + room);
    char values_only = 'N', upper = 'U';
    dsyev_(&values_only, &upper, &size, hessian.data(), &size, bends.data(), &bends[size], &room,
           &failed);
    return bends[size - 1] < singular * bends[0];
  }

  bool leads_to(const Maximum& peak, double value, const std::vector<double>& proposal,
                double tolerance) const {
    double in_errors = 0.0, plain = 0.0;  // squared distances
    for (int i = 0; i < size_; ++i) {
      const double gap = proposal[i] - peak.point[i];
      for (int j = 0; j < size_; ++j) {
        in_errors -= gap * peak.hessian[Index{i} * size_ + j] * (proposal[j] - peak.point[j]);
      }
      plain += gap * gap;
    }
    // With much data, a standard error is far finer than the ends need be told apart.
    return value <= peak.value &&
           ((peak.value - value < 1 && in_errors < 0.05) || std::sqrt(plain) <= 10 * tolerance);
  }

  const Objective& objective_;
  const int size_;
  const Blas& blas_;
  const Dsyev dsyev_;
  const Poll& poll_;
  int evaluations_ = 0;
};

}  // namespace netfield
