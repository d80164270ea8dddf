// A small dense lasso, given by its Gram matrix G:
//   minimize  b'G b / 2 - target'b + sum_a bound_a |b_a|.
// Coordinate descent is the quick way; an active-set method serves where G is ill-conditioned.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/glasso/combine.hpp"

namespace netfield {

template <class Real>
class GramLasso {
 public:
  // The problem, which the caller fills after resize. `coef` is the start and the result.
  // `metric` weighs each squared error of the gradient in what `descend` returns.
  std::vector<Real> target, bound, coef, metric;

  explicit GramLasso(Index most)
      : target(most),
        bound(most),
        coef(padded(most)),
        metric(most),
        residual_(padded(most + 1)),
        reciprocal_(most) {}

  void resize(Index size) {
    size_ = size;
    stride_ = padded(size);
    if (std::ssize(gram_) <= size * stride_) grow();
  }

  Real* gram_row(Index a) { return gram_.data() + a * stride_; }

  // Call once the problem is filled. It pads `coef` with zeros.
  void prepare() {
    std::fill(coef.begin() + size_, coef.begin() + stride_, Real{0});
    for (Index a = 0; a < size_; ++a) reciprocal_[a] = 1 / gram_row(a)[a];
    refresh_residual();
  }

  // One pass of coordinate descent. Returns the size of the gradient errors that it removed.
  Real descend() {
    Real removed = 0, residual = residual_[0];
    for (Index a = 0; a < size_; ++a) {
      const Real* row = gram_row(a);
      const Real kept = coef[a] * row[a];
      const Real held = std::min(std::max(residual, -bound[a] - kept), bound[a] - kept);
      const Real error = residual - held - kept;
      const Real next = (residual - held) * reciprocal_[a];
      // Each step waits for the one before, so the next residual is kept out of memory.
      residual = residual_[a + 1] - error * (reciprocal_[a] * row[a + 1]);
      move_residual(a, error * reciprocal_[a]);
      removed += error * error * metric[a];
      coef[a] = next;
    }
    return removed;
  }

  // Solves to rounding error. Returns false if G is not positive definite.
  // It is seldom needed, so one copy serves all instruction sets.
  __attribute__((noinline)) bool solve_exactly(const Poll& poll) {
    if (std::ssize(factor_) < size_ * stride_) factor_.resize(gram_.size());
    support_.clear();
    signs_.clear();
    for (Index a = 0; a < size_; ++a) {
      if (a % 128 == 127) poll();
      if (coef[a] != 0 && !enter(a, coef[a])) return false;
    }
    // Each step lowers the objective, so only rounding could make the steps cycle.
    for (Index step = 0; step < 10 * size_ + 10; ++step) {
      if (size_ > 128) poll();
      if (!step_on_support()) continue;
      refresh_residual();
      for (const Index a : support_) residual_[a] = 0;
      Index worst = -1;
      Real excess = 45 * std::numeric_limits<Real>::epsilon();
      for (Index a = 0; a < size_; ++a) {
        const Real beyond = std::abs(residual_[a]) - bound[a];
        if (beyond > excess) worst = a, excess = beyond;
      }
      if (worst < 0) break;
      if (!enter(worst, residual_[worst])) return false;
    }
    return true;
  }

 private:
  __attribute__((noinline)) void grow() { gram_.resize(2 * size_ * stride_); }

  void move_residual(Index a, Real step) {
    Real* residual = residual_.data();
    const Real* row = gram_row(a);
    for_padded(0, size_, [&](Index b, Index) { residual[b] -= step * row[b]; });
  }

  void refresh_residual() {
    Real* residual = residual_.data();
    std::fill_n(residual, stride_, Real{0});
    add_rows(residual, 0, size_, coef.data(), size_, [this](Index a) { return gram_row(a); });
    for (Index a = 0; a < size_; ++a) residual[a] = target[a] - residual[a];
  }

  // The factor U is upper triangular, with U'U = G on the support.
  Real* factor_row(Index i) { return factor_.data() + i * stride_; }

  // work <- U^-T work
  void solve_lower() {
    const Index count = std::ssize(support_);
    Real* work = work_.data();
    for (Index i = 0; i < count; ++i) {
      const Real* row = factor_row(i);
      const Real value = work[i] /= row[i];
#pragma omp simd
      for (Index k = i + 1; k < count; ++k) work[k] -= value * row[k];
    }
  }

  bool enter(Index a, Real sign) {
    const Index count = std::ssize(support_);
    work_.resize(count);
    for (Index i = 0; i < count; ++i) work_[i] = gram_row(a)[support_[i]];
    solve_lower();
    Real pivot = gram_row(a)[a];
    for (Index i = 0; i < count; ++i) {
      factor_row(i)[count] = work_[i];
      pivot -= work_[i] * work_[i];
    }
    if (!(pivot > 0)) return false;
    factor_row(count)[count] = std::sqrt(pivot);
    support_.push_back(a);
    signs_.push_back(std::copysign(Real{1}, sign));
    return true;
  }

  // Deletes a column of the factor, and rotates the rest back to a triangle.
  void leave(Index place) {
    coef[support_[place]] = 0;
    support_.erase(support_.begin() + place);
    signs_.erase(signs_.begin() + place);
    const Index count = std::ssize(support_);
    for (Index i = 0; i <= count; ++i) {
      std::copy(factor_row(i) + place + 1, factor_row(i) + count + 1, factor_row(i) + place);
    }
    for (Index i = place; i < count; ++i) {
      Real *upper = factor_row(i), *lower = factor_row(i + 1);
      const Real length = std::sqrt(upper[i] * upper[i] + lower[i] * lower[i]);
      const Real cosine = upper[i] / length, sine = lower[i] / length;
#pragma omp simd
      for (Index k = i; k < count; ++k) {
        const Real above = upper[k];
        upper[k] = cosine * above + sine * lower[k];
        lower[k] = cosine * lower[k] - sine * above;
      }
    }
  }

  // Moves toward the minimum for the present signs. Returns false if a coefficient reached zero
  // on the way, and so left the support.
  bool step_on_support() {
    const Index count = std::ssize(support_);
    work_.resize(count);
    Real* goal = work_.data();
    for (Index i = 0; i < count; ++i)
      goal[i] = target[support_[i]] - signs_[i] * bound[support_[i]];
    solve_lower();
    for (Index i = count - 1; i >= 0; --i) {
      const Real* row = factor_row(i);
      Real known = 0;
#pragma omp simd reduction(+ : known)
      for (Index k = i + 1; k < count; ++k) known += row[k] * goal[k];
      goal[i] = (goal[i] - known) / row[i];
    }
    Real step = 1;
    Index blocker = -1;
    for (Index i = 0; i < count; ++i) {
      if (goal[i] * signs_[i] >= 0) continue;
      const Real now = coef[support_[i]], reach = now / (now - goal[i]);
      if (reach <= step) blocker = i, step = reach;
    }
    for (Index i = 0; i < count; ++i) coef[support_[i]] += step * (goal[i] - coef[support_[i]]);
    if (blocker >= 0) leave(blocker);
    return blocker < 0;
  }

  Index size_ = 0, stride_ = 0;
  LineVector<Real> gram_, residual_, reciprocal_, factor_, signs_, work_;
  std::vector<Index> support_;
};

}  // namespace netfield
