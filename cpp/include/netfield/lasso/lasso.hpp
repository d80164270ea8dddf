// The lasso for a smooth convex loss, by proximal Newton steps on a working set.
//
// Rows far outnumber columns in these models, so a pass over the data is the cost to save. Each
// step solves a quadratic model on the working set's Gram matrix, and that matrix is kept, from
// step to step and from penalty to penalty, until the steps that it adds cost as much as a new one.
// Along a path, the first step starts from the last solutions' trend.
#pragma once

#include <algorithm>
#include <limits>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

#include "netfield/lasso/quadratic_lasso.hpp"

namespace netfield {

inline constexpr Index max_working_set = 12000;  // its Gram matrix then takes up to 2.3 GB

// Minimizes loss(coef) + penalty * sum_j factor[j] |coef[j]| subject to coef >= lower.
// `Loss` offers size, evaluate and hessian_blocks, as TargetLoss does. With total_curvature too, a
// Gram matrix stays useful for longer, and with add_diagonal for longer still.
template <class Loss>
class Lasso {
 public:
  Lasso(Loss& loss, std::span<const double> factor, std::span<const double> lower,
        std::span<const double> start, Poll poll = never_stop)
      : loss_(loss),
        factor_(factor),
        lower_(lower),
        poll_(std::move(poll)),
        here_{{start.begin(), start.end()}, std::vector<double>(start.size())},
        position_(start.size(), -1) {
    for (Index j = 0; j < loss_.size(); ++j) here_.coef[j] = std::max(start[j], lower[j]);
    value_ = loss_.evaluate(here_.coef.data(), here_.gradient.data());
  }

  // Writes the solution, starting from the last one. Returns whether it converged: whether the
  // final step lowered the objective by less than `tolerance`, and the KKT conditions hold.
  bool solve(double penalty, double tolerance, double* solution) {
    double previous_gain = std::numeric_limits<double>::infinity();
    Index room = first_room;
    model_.rounds = 0;
    follow_trend(penalty, tolerance);
    for (int step = 0; step < max_steps && model_.rounds < max_rounds; ++step) {
      poll_();
      bool rescaled = false;
      if (credit_ <= 0.0 || any_waiting(here_, penalty)) {
        rebuild(here_, penalty, room);
        previous_gain = std::numeric_limits<double>::infinity();
      } else if (miss_ > 3.0) {  // the path bends
        rescaled = rescale();
      }
      const double gain = solve_model(here_, penalty, tolerance);
      if (step == 0 && !trail_.empty()) miss_ = gain / tolerance;
      if (!std::isfinite(gain)) break;
      if (gain <= tolerance) {
        if (any_waiting(here_, penalty)) {
          room *= 2;
          continue;
        }
        std::ranges::copy(here_.coef, solution);
        for (std::size_t a = 0; a < working_.size(); ++a) solution[working_[a]] = model_.x[a];
        extend_trail(penalty);
        return true;
      }
      if (!line_search(penalty, gain, 1e-20)) break;
      // A new matrix might not have spared the first step, nor one after rescaling.
      credit_ -= rescaled ? 0.1 : step > 0 ? 1.0 : 0.5;
      if (gain > slow_progress * previous_gain) credit_ = 0.0;
      previous_gain = gain;
    }
    trail_.clear();
    std::ranges::copy(here_.coef, solution);
    return false;
  }

  // Makes the solves to come slower, but right for nearly collinear columns too.
  void be_thorough() { model_.is_thorough = true; }

  // Whether one more step from the last solution would gain much. It needs no pass over the data.
  bool falls_further(double penalty, double tolerance) {
    return solve_model(here_, penalty, tolerance) > 2 * tolerance;
  }

 private:
  // A solve gives up after this many steps, or rounds of their inner problems. Only a loss with no
  // minimum, or one that is flat to rounding, comes near either.
  static constexpr int max_steps = 500, max_rounds = 20000;
  static constexpr Index first_room = 256;
  static constexpr Index trail_length = 3;  // a cubic would overshoot where the path has kinks
  // The Gram matrix is rebuilt at once after a step that gains this share of the step before.
  static constexpr double slow_progress = 0.15;

  struct Point {
    std::vector<double> coef, gradient;
  };

  struct Solved {
    double penalty;
    Point point;
  };

  // The penalty below which a zero coefficient j violates the KKT conditions.
  double entry_point(const Point& at, Index j) const {
    if (here_.coef[j] != 0.0 || factor_[j] == 0.0) return std::numeric_limits<double>::infinity();
    return (lower_[j] < 0.0 ? std::abs(at.gradient[j]) : -at.gradient[j]) / factor_[j];
  }

  // The KKT check of the coefficients outside the working set.
  bool any_waiting(const Point& at, double penalty) const {
    for (Index j = 0; j < loss_.size(); ++j) {
      if (std::abs(at.gradient[j]) < penalty * factor_[j]) continue;  // spares most a division
      if (position_[j] < 0 && entry_point(at, j) > penalty) return true;
    }
    return false;
  }

  void extend_trail(double penalty) {
    if (!trail_.empty() && trail_.back().point.coef == here_.coef) return;  // no step was taken
    if (std::ssize(trail_) == trail_length) trail_.erase(trail_.begin());
    trail_.push_back({penalty, here_});
  }

  // Extrapolates the last solutions, and their gradients too, so that a step can be taken from
  // there without a pass over the data. An old Gram matrix then affects only that short step.
  void follow_trend(double penalty, double tolerance) {
    if (trail_.size() < 2) return;
    Point ahead{std::vector<double>(loss_.size()), std::vector<double>(loss_.size())};
    for (const Solved& each : trail_) {
      double weight = 1.0;  // of Lagrange interpolation
      for (const Solved& other : trail_) {
        if (&other != &each) weight *= (penalty - other.penalty) / (each.penalty - other.penalty);
      }
      if (!(std::abs(weight) < 10.0)) return;  // too far, or the penalties repeat
      for (Index j = 0; j < loss_.size(); ++j) {
        ahead.coef[j] += weight * each.point.coef[j];
        ahead.gradient[j] += weight * each.point.gradient[j];
      }
    }
    double gain = 0.0;
    for (const int j : working_) {
      gain += (ahead.gradient[j] - here_.gradient[j]) * (ahead.coef[j] - here_.coef[j]) / 2;
    }
    if (gain <= tolerance) return;  // the solve may well need no pass at all
    if (credit_ <= 0.0 || any_waiting(ahead, penalty)) rebuild(ahead, penalty, first_room);
    if (std::isfinite(solve_model(ahead, penalty, tolerance))) line_search(penalty, 0.0, 1.0);
    // Steps this short would never show that the matrix is old. The shortest hardly depend on it.
    credit_ -= miss_ > 0.03 ? 0.2 : 0.05;
  }

  // The working set: the nonzero coefficients, up to `room` that violate the KKT conditions, and up
  // to as many again that nearly do, which spares the coming penalties a rebuild.
  void rebuild(const Point& at, double penalty, Index room) {
    std::vector<double> entry(loss_.size());
    Index wanted = 0, nonzero = 0;
    for (Index j = 0; j < loss_.size(); ++j) {
      entry[j] = entry_point(at, j);
      wanted += entry[j] > penalty;
      nonzero += std::isinf(entry[j]) && entry[j] > 0.0;
    }
    wanted = std::min(wanted, nonzero + std::max(nonzero, room));
    if (wanted > max_working_set) throw std::length_error("too many nonzero coefficients");
    // Where nearly all must stay zero, few of the near violators will enter.
    const Index in_line = 16 * wanted < loss_.size() ? wanted / 2 : wanted;
    const Index m =
        std::min({std::max<Index>(wanted + in_line, 64), loss_.size(), max_working_set});
    working_.resize(loss_.size());
    std::iota(working_.begin(), working_.end(), 0);
    std::ranges::nth_element(working_, working_.begin() + m,
                             [&](int a, int b) { return entry[a] > entry[b]; });
    working_.resize(m);
    std::ranges::sort(working_);
    std::ranges::fill(position_, -1);
    for (Index a = 0; a < m; ++a) position_[working_[a]] = static_cast<int>(a);
    model_.gram.reset(m);
    const auto add = [&](std::span<const int> places, const auto& entry) {
      model_.gram.add_block(places, entry, poll_);
    };
    loss_.hessian_blocks(position_.data(), add, poll_);
    model_.gram.finish();
    curvature_at_rebuild_ = total_curvature();
    units_.assign(m, 1.0);
    // About what the matrix has cost, in passes over the data.
    credit_ = 2.0 + model_.gram.mean_column_length() / 12.0 * m / loss_.size();
  }

  double total_curvature() const {
    if constexpr (requires { loss_.total_curvature(); }) return loss_.total_curvature() + 1e-300;
    return 1.0;
  }

  // Where the path bends, the curvatures of single coefficients change fastest. This measures each
  // in the unit that gives it its present curvature, if the loss can tell that cheaply.
  bool rescale() {
    if constexpr (requires { loss_.add_diagonal(nullptr); }) {
      std::vector<double> diagonal(loss_.size());
      if (!loss_.add_diagonal(diagonal.data())) return false;
      curvature_at_rebuild_ = total_curvature();
      for (std::size_t a = 0; a < working_.size(); ++a) {
        const double growth = diagonal[working_[a]] / model_.gram.diagonal(a);
        units_[a] = 1.0 / std::sqrt(std::clamp(growth, 0.1, 10.0));
      }
      return true;
    }
    return false;
  }

  // As the fit improves the loss flattens, and an old Gram matrix is scaled down to match.
  double solve_model(const Point& at, double penalty, double tolerance) {
    const double scale = total_curvature() / curvature_at_rebuild_;
    for (auto* member : {&model_.x, &model_.gradient, &model_.weight, &model_.lower}) {
      member->resize(working_.size());
    }
    for (std::size_t a = 0; a < working_.size(); ++a) {
      const int j = working_[a];
      model_.x[a] = at.coef[j] / units_[a];
      // With no curvature the loss does not involve the coefficient, and its slope is rounding.
      model_.gradient[a] = model_.gram.is_empty(a) ? 0.0 : at.gradient[j] * units_[a] / scale;
      model_.weight[a] = penalty * factor_[j] * units_[a] / scale;
      model_.lower[a] = lower_[j] / units_[a];
    }
    const double gain = scale * model_.solve(tolerance / scale, poll_);
    for (std::size_t a = 0; a < working_.size(); ++a) {
      const double x = model_.x[a], least = lower_[working_[a]];
      model_.x[a] = x == model_.lower[a] ? least : std::max(x * units_[a], least);
    }
    return gain;
  }

  // Moves toward the model's solution as far as the true objective agrees, if that is at least
  // the share `least` of the way.
  bool line_search(double penalty, double gain, double least) {
    std::vector<double>& coef = here_.coef;
    std::vector<double> trial = coef;
    for (double share = 1.0; share >= least; share /= 4) {
      double penalty_change = 0.0;
      for (std::size_t a = 0; a < working_.size(); ++a) {
        const int j = working_[a];
        trial[j] = share == 1.0 ? model_.x[a] : coef[j] + share * (model_.x[a] - coef[j]);
        penalty_change += penalty * factor_[j] * (std::abs(trial[j]) - std::abs(coef[j]));
      }
      const double value = loss_.evaluate(trial.data(), here_.gradient.data());
      const double rounding = 1e-13 * std::abs(value_);
      if (value + penalty_change <= value_ - 0.01 * share * gain + rounding) {
        coef = std::move(trial);
        value_ = value;
        return true;
      }
      credit_ = 0.0;
      poll_();
    }
    loss_.evaluate(coef.data(), here_.gradient.data());
    return false;
  }

  Loss& loss_;
  std::span<const double> factor_, lower_;
  Poll poll_;
  Point here_;  // the last point evaluated
  double value_;
  std::vector<Solved> trail_;  // the last point evaluated for each of the last few penalties
  std::vector<int> working_, position_;
  QuadraticLasso model_;
  double curvature_at_rebuild_ = 1.0;
  std::vector<double> units_;  // of the working set's coefficients, in the model
  double miss_ = 0.0;    // how far, in tolerances, the last solve on a path began from its solution
  double credit_ = 0.0;  // the steps left before the Gram matrix is rebuilt
};

}  // namespace netfield
