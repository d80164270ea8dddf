// The lasso on a quadratic model: the inner problem of a proximal Newton step.
//
// Coordinate descent finds which coefficients are nonzero, but crawls when columns are correlated.
// So between sweeps, conjugate gradients move all the nonzero ones at once.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/lasso/block_gram.hpp"

namespace netfield {

// Minimizes g'd + d'Hd / 2 + sum_j weight[j] |x[j]| over x = x0 + d >= lower.
// The caller fills the public members, with x = x0 and gradient = g.
class QuadraticLasso {
 public:
  BlockGram gram;
  LineVector<double> x, gradient, weight, lower;
  int rounds = 0;  // counts up over all solves, for the caller to limit
  // Along a narrow valley, such as two nearly collinear columns make, the slope is slight although
  // much is left to gain. This follows slopes down to rounding, for a few rounds.
  bool is_thorough = false;

  // Returns how far the objective fell. Stops when a sweep adds next to nothing to that. A fall
  // within `tolerance` is the caller's last, which no later step mends, so that one is made finer.
  double solve(double tolerance, const Poll& poll) {
    change_.assign(gram.slots(), 0.0);
    double gain = 0.0;
    for (int round = 0; round < 1000; ++round, ++rounds) {
      const double swept = sweep();
      gain += swept;
      const double finer = is_thorough && round < 20 ? 1e-16 : 1e-4;
      const double enough = gain > tolerance ? 3e-3 * gain : finer * tolerance;
      if (!(swept > enough)) break;
      find_face();
      vectorized_lanes([&]<class Lanes> {
        descend_on_face<Lanes>(enough);
        gain += take_projected_move<Lanes>();
      });
      if (x.size() > 256) poll();
    }
    return gain;
  }

 private:
  double slope_at(Index j) const { return gradient[j] + gram.total(j, change_.data()); }

  double sweep() {
    double total = 0.0;
    vectorized_lanes([&]<class Lanes> {
      double gain = 0.0;
      for (std::size_t j = 0; j < x.size(); ++j) {
        const double slope = slope_at(j), curvature = gram.diagonal(j);
        const double pull = curvature * x[j] - slope, excess = std::abs(pull) - weight[j];
        const double next =
            std::max(excess > 0.0 ? std::copysign(excess, pull) / curvature : 0.0, lower[j]);
        const double step = next - x[j];
        if (step == 0.0) continue;
        gain -=
            step * (slope + 0.5 * curvature * step) + weight[j] * (std::abs(next) - std::abs(x[j]));
        x[j] = next;
        gram.add_column<Lanes>(j, step, change_.data());
      }
      total = gain;
    });
    return total;
  }

  // Lists the face: the coefficients away from 0 and their bounds, in which the objective is
  // smooth. Notes how far each can move before it meets one of those.
  void find_face() {
    constexpr double far = std::numeric_limits<double>::infinity();
    face_.clear();
    for (int j = 0; j < std::ssize(x); ++j) {
      if (x[j] != lower[j] && (x[j] != 0.0 || weight[j] == 0.0)) face_.push_back(j);
    }
    for (auto* each : {&slope_, &inverse_, &least_, &most_, &direction_, &move_, &product_}) {
      each->assign(face_.size(), 0.0);
    }
    for (std::size_t a = 0; a < face_.size(); ++a) {
      const int j = face_[a];
      slope_[a] = slope_at(j) + std::copysign(weight[j], x[j]);
      inverse_[a] = 1.0 / gram.diagonal(j);
      least_[a] = weight[j] > 0.0 && x[j] > 0.0 ? std::max(lower[j], 0.0) : lower[j];
      most_[a] = weight[j] > 0.0 && x[j] < 0.0 ? 0.0 : far;
    }
  }

  // Leaves in move_ what conjugate gradients find, until they have left the face for a while.
  template <class Lanes>
  void descend_on_face(double enough) {
    const Index n = std::ssize(face_);
    residual_ = slope_;
    spread_.assign(gram.slots(), 0.0);
    double *residual = residual_.data(), *direction = direction_.data(), *move = move_.data();
    const double *inverse = inverse_.data(), *product = product_.data();
    double previous_norm = std::numeric_limits<double>::infinity();
    for (int iteration = 0, outside = 0; iteration < 50 && outside < 3; ++iteration) {
      double norm = 0.0, curvature = 0.0, length = 0.0;
#pragma omp simd reduction(+ : norm)
      for (Index a = 0; a < n; ++a) norm += residual[a] * residual[a] * inverse[a];
      if (!(norm > 0.3 * enough)) break;
      const double memory = norm / previous_norm;
      previous_norm = norm;
#pragma omp simd reduction(+ : length)
      for (Index a = 0; a < n; ++a) {
        direction[a] = memory * direction[a] - residual[a] * inverse[a];
        length += direction[a] * direction[a] / inverse[a];
      }
      for (Index a = 0; a < n; ++a) {
        for (const int s : gram.slots_of(face_[a])) spread_[s] = direction[a];
      }
      for (Index a = 0; a < n; ++a) {
        product_[a] = gram.row_times<Lanes>(face_[a], spread_.data());
        curvature += direction[a] * product[a];
      }
      // Collinear columns give a direction with no minimum.
      if (!(curvature > (is_thorough ? 1e-14 : 1e-12) * length)) break;
      const double step = norm / curvature;
#pragma omp simd
      for (Index a = 0; a < n; ++a) {
        move[a] += step * direction[a];
        residual[a] += step * product[a];
      }
      Index a = 0;
      while (a < n && moved(a, 1.0) == x[face_[a]] + move[a]) ++a;
      outside += a < n;
    }
  }

  double moved(Index a, double share) const {
    return std::clamp(x[face_[a]] + share * move_[a], least_[a], most_[a]);
  }

  // Takes as much of move_, cut off at the face's edges, as lowers the objective.
  template <class Lanes>
  double take_projected_move() {
    const std::size_t n = face_.size();
    for (double share = 1.0; share > 1e-4; share /= 4) {
      std::ranges::fill(spread_, 0.0);
      for (std::size_t a = 0; a < n; ++a) {
        direction_[a] = moved(a, share) - x[face_[a]];
        gram.add_column<Lanes>(face_[a], direction_[a], spread_.data());
      }
      double gain = 0.0;
      for (std::size_t a = 0; a < n; ++a) {
        gain -= direction_[a] * (slope_[a] + 0.5 * gram.total(face_[a], spread_.data()));
      }
      if (!(gain >= 0.0)) continue;
      for (std::size_t a = 0; a < n; ++a) x[face_[a]] = moved(a, share);
      for (std::size_t s = 0; s < change_.size(); ++s) change_[s] += spread_[s];
      return gain;
    }
    return 0.0;
  }

  LineVector<double> change_, spread_;  // by slot: H d, and room for one more vector
  std::vector<int> face_;               // the vectors below have an entry for each of these
  LineVector<double> slope_, inverse_, least_, most_, residual_, direction_, move_, product_;
};

}  // namespace netfield
