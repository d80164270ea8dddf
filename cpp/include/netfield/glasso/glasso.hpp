// The graphical lasso along a path of penalties:
//   minimize  -log det P + trace(S P) + penalty * sum_ij weight_ij |P_ij|.
//
// The variables fall into components, which ordered_input.hpp finds. Each is solved by the sweeps
// of sweep.hpp, which update W, the inverse of P, starting from a line through the last two
// solutions. A sweep is bound by how fast it reads W, so a large problem is first solved in single
// precision. That is called the draft; without it a path of 500 variables takes 1.6 times as long.
// Then certified.hpp finishes in double precision, and proves the result by its duality gap.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <optional>
#include <span>
#include <stdexcept>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/glasso/certified.hpp"
#include "netfield/glasso/ordered_input.hpp"
#include "netfield/glasso/sweep.hpp"

namespace netfield {

// A sparse precision matrix. Each edge is listed once, with source < target.
struct GlassoSolution {
  std::vector<double> diagonal, values;
  std::vector<std::int32_t> source, target;
  double log_det = 0.0, gap = 0.0;
  int sweeps = 0;  // of the component that took the most
  bool converged = true;
};

namespace detail {

// Adds the component's P to the solution, in the caller's order and units.
template <class Ascent>
void report(const OrderedInput& input, const Ascent& ascent, const std::vector<Entry>& edges,
            int sweeps, GlassoSolution& solution) {
  const auto& order = input.order;
  const auto& scale = input.scale;
  solution.diagonal.resize(input.size);
  for (Index i = ascent.begin; i < ascent.end; ++i) {
    solution.diagonal[order[i]] = ascent.diagonal[i] * scale[i] * scale[i];
  }
  for (const auto [i, j, value] : edges) {
    solution.source.push_back(static_cast<std::int32_t>(std::min(order[i], order[j])));
    solution.target.push_back(static_cast<std::int32_t>(std::max(order[i], order[j])));
    solution.values.push_back(value * scale[i] * scale[j]);
  }
  solution.sweeps = std::max(solution.sweeps, sweeps);
}

class GlassoSolver {
 public:
  // The input's arrays, `blas` and `poll` must outlive the solver.
  GlassoSolver(GlassoInput input, GlassoSettings settings, const Blas& blas, const Poll& poll)
      : input_(input, poll),
        settings_(settings),
        poll_(poll),
        exact_(input.size, settings, blas, poll) {
    for (const double link : input_.link) top_ = std::isinf(link) ? top_ : std::max(top_, link);
    if (input.size > settings.largest_all_double && top_ > 0.0) {
      draft_.emplace(input.size, poll);
      input_.fill(draft_->sample, draft_->weight, top_, poll);
    }
  }

  // Takes matrices that are close to the last, so that the last solution is a good start.
  void renew(GlassoInput input) {
    input_.renew(input);
    if (draft_) input_.fill(draft_->sample, draft_->weight, top_, poll_);
    is_exact_filled_ = false;
    last_step_ = 0.0;
  }

  // A penalty may come in any order, and is solved soonest a little below the last.
  GlassoSolution solve(double penalty) {
    approach(penalty);
    if (!std::exchange(is_exact_filled_, true)) {
      input_.fill(exact_.sample, exact_.weight, 1.0, poll_);
    }
    GlassoSolution solution;
    for_components(penalty, [&] {
      const double goal = settings_.tolerance * exact_.count();
      // Convergence is linear, so the one sweep to come in double precision should shrink the
      // change by the same factor as the last did.
      const bool is_drafted = draft(settings_.tolerance, [&](double change, double before) {
        return exact_.predicted_gap(change * std::min(change / before, 1.0)) <= goal;
      });
      const bool is_free = is_drafted ? exact_.adopt(*draft_) : exact_.extrapolate(trend_);
      if (!exact_.finish(is_free) && is_drafted) drop_draft();
      report(input_, exact_, exact_.edges, exact_.sweeps, solution);
      solution.log_det += exact_.log_det;
      solution.gap += std::max(exact_.gap, 0.0);
      solution.converged &= exact_.gap <= exact_.goal();
    });
    for (const double scale : input_.scale) solution.log_det += 2.0 * std::log(scale);
    return solution;
  }

  // Stops once a sweep of the draft changes W by `tolerance` a variable, and proves nothing: the
  // log determinant and the gap are NaN. Where there is no draft, this is `solve`.
  GlassoSolution solve_roughly(double penalty, double tolerance) {
    approach(penalty);
    GlassoSolution solution;
    bool is_drafted = draft_.has_value();
    if (is_drafted) {
      for_components(penalty, [&] {
        const double goal = tolerance * exact_.count();
        is_drafted &= draft(tolerance / 10, [&](double change, double) { return change <= goal; });
        if (is_drafted) report(input_, *draft_, draft_->entries(), exact_.sweeps, solution);
      });
    }
    solution.log_det = solution.gap = failed;
    return is_drafted ? solution : solve(penalty);
  }

 private:
  // From far above, every large covariance would touch the box and join the working sets. A few
  // rough solutions on the way keep those small; one penalty takes 1.5 times as long without them.
  // Their spacing and tolerances were set by trial.
  void approach(double penalty) {
    constexpr double ratio = 0.7;
    if (penalty < 0.01 * top_) return;
    while (draft_ && std::min(penalty_, top_) * ratio > penalty * 1.1) {
      for_components(std::min(penalty_, top_) * ratio, [&] {
        draft(1e-3, [&](double change, double) { return change <= 1e-2 * exact_.count(); });
      });
    }
  }

  // Moves to the penalty, and calls `body` with `exact_` set to each component in turn.
  template <class Body>
  void for_components(double penalty, Body body) {
    penalty = std::max(penalty, 1e-200);  // times an infinite weight, it must stay infinite
    const double step = std::isinf(penalty_) ? 0.0 : penalty_ - penalty;
    trend_ = last_step_ != 0.0 ? std::clamp(step / last_step_, -3.0, 1.0) : 0.0;
    last_step_ = step;
    exact_.penalty = penalty_ = penalty;
    lowest_ = std::min(lowest_, penalty);  // components that have merged stay so
    for (Index begin = 0, end; begin < input_.size; begin = end) {
      for (end = begin + 1; end < input_.size && input_.link[end] > lowest_;) ++end;
      exact_.begin = begin, exact_.end = end, exact_.sweeps = 0;
      body();
    }
  }

  // Sweeps the component in single precision, until `is_enough(change, change before)` or until
  // rounding stalls it. Returns false if that gives no start.
  template <class Enough>
  bool draft(double tolerance, Enough is_enough) {
    if (!draft_) return false;
    draft_->begin = exact_.begin, draft_->end = exact_.end;
    draft_->penalty = static_cast<float>(std::clamp(penalty_ / top_, 1e-30, 1e30));
    const bool is_free = draft_->extrapolate(static_cast<float>(trend_));
    if (draft_->count() == 1) {
      draft_->diagonal[draft_->begin] = 1 / draft_->dual_diagonal(draft_->begin);
      return true;
    }
    if (!is_free) return drop_draft(), false;
    double before = 0.0;
    for (int stalls = 0; exact_.sweeps + 1 < settings_.max_sweeps && stalls < 2;) {
      ++exact_.sweeps;
      const double change = draft_->sweep(std::max(tolerance, 1e-11));
      if (!std::isfinite(change)) return drop_draft(), false;
      if (change == 0.0 || is_enough(change, before)) break;
      stalls += before > 0.0 && change >= before;
      before = change;
    }
    return true;
  }

  // The problem is too ill-conditioned for a draft, and double precision has no trend to go by.
  void drop_draft() {
    draft_.reset();
    trend_ = last_step_ = 0.0;
  }

  OrderedInput input_;
  const GlassoSettings settings_;
  const Poll& poll_;
  CertifiedAscent exact_;
  std::optional<DualAscent<float>> draft_;  // whose unit of the penalty is top_
  bool is_exact_filled_ = false;
  double top_ = 0.0;  // the penalty at which the first penalized pair is joined
  double penalty_ = std::numeric_limits<double>::infinity(), lowest_ = penalty_;
  double last_step_ = 0.0, trend_ = 0.0;  // the penalty's last fall, and this one over it
};

}  // namespace detail

}  // namespace netfield
