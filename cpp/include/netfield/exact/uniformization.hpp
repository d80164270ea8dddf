// Moves a law over joint states through a gap of continuous time, by uniformization (Jensen 1953).
//
// Let Q hold the rates times the gap, and let L be at least each state's total rate. Then
// P = I + Q / L is a matrix of probabilities, and
//   a exp(Q) = sum_k Poisson(k; L) a P^k.
// A state's neighbors are one flip away, so a term costs N 2^N and needs no matrix. Death is a leak
// from each state. No term is negative, so small probabilities keep their relative accuracy.
//
// With a_k = a P^k and b_k = Poisson(k; L) b + P b_{k+1}, the derivative of a exp(Q) b in P(s, s')
// is sum_k a_k(s) b_{k+1}(s'). So a backward series of the same length gives every score.
#pragma once

#include "netfield/core/poll.hpp"
#include "netfield/exact/joint_states.hpp"

namespace netfield::exact {

// Past this total rate in one gap, a pass would all but never end. The chain is given up.
inline constexpr double max_total_rate = 1e4;

template <class Lanes>
class Uniformization {
 public:
  [[gnu::noinline]] Uniformization(const Network& network, const Poll& poll)
      : net_(network),
        poll_(poll),
        n_(network.sites),
        states_(network.states()),
        padded_(std::max(states_, quad)),
        flips_(std::max<Index>(n_, 2)),
        stride_(padded_ + 1),  // so that successive terms do not share cache sets
        stay_(padded_, 0.0),
        leaving_(padded_ * flips_, 0.0),
        entering_(padded_ * flips_, 0.0) {}

  // The hazard of a death depends on the state at the end of its move.
  static constexpr bool dies_in_new_state = true;

  // Returns 0 in the lanes that are given up, and 1 in the others.
  Lanes prepare(const Move<Lanes>& move) {
    Lanes rate[2 * max_sites], bound = 1e-30;  // each site's onset, and then its recovery
    for (Index j = 0; j < n_; ++j) {
      rate[2 * j] = move.onset[j] * move.exposure;
      rate[2 * j + 1] = move.recovery[j] * move.exposure;
    }
    death_ = move.death * move.exposure;
    for (Index s = 0; s < states_; ++s) {
      Lanes total = death_ * net_.death[s];
      for (Index j = 0; j < n_; ++j) {
        const Index on = s >> j & 1;
        leaving_[cell(s, j)] = rate[2 * j + on] * (on ? 1.0 : net_.onset[s * n_ + j]);
        total += leaving_[cell(s, j)];
      }
      stay_[s] = total, bound = larger(bound, total);
    }
    const Lanes feasible = less<Lanes>(bound, max_total_rate), scale = feasible / bound;
    for (Index s = 0; s < states_; ++s) {
      stay_[s] = larger<Lanes>(1.0 - stay_[s] * scale, 0.0);
      for (Index j = 0; j < n_; ++j) {
        leaving_[cell(s, j)] *= scale;
        entering_[cell(s ^ Index{1} << j, j)] = leaving_[cell(s, j)];
      }
    }
    death_ *= scale;
    plan(bound * feasible, move.changes);
    return feasible;
  }

  void forward(const Lanes* before, Lanes* after) {
    std::copy_n(before, states_, after);
    for (Index piece = 0; piece < pieces_; ++piece) through_piece(after);
  }

  // Turns the backward vector after the move into that before it, and adds the move's residuals.
  void backward(const Lanes* before, Lanes* future, Residuals<Lanes>& residuals,
                Lanes* recoveries) {
    std::copy_n(before, states_, checkpoints_.data());
    for (Index piece = 1; piece < pieces_; ++piece) {
      Lanes* start = &checkpoints_[piece * states_];
      std::copy_n(start - states_, states_, start);
      through_piece(start);
    }
    for (Index piece = pieces_ - 1; piece >= 0; --piece) {
      expand(&checkpoints_[piece * states_], terms_ - 1);
      contract(future);
      add_residuals(residuals, recoveries);
      std::copy_n(b_.data(), states_, future);
    }
  }

 private:
  // A longer gap is cut into pieces, which bounds the terms that are stored.
  static constexpr double longest_piece = 32.0;
  static constexpr double neglected = 1e-9;  // the last Poisson weight

  // States go in fours, which differ in the two lowest sites. Their sums stay in registers.
  static constexpr Index quad = 4;

  Index cell(Index state, Index site) const {
    return (state & -quad) * flips_ + site * quad + (state & (quad - 1));
  }

  // The higher sites by whose flips four states are entered, or else left.
  unsigned ways(Index first, bool entered) const {
    return (padded_ - quad) & (net_.recovers ? -1 : entered ? first : ~first);
  }

  // Sets `next` to law P if `entered`, and else to P law plus `weight` times `added`.
  template <bool entered>
  void multiply(const Lanes* law, Lanes* next, const Lanes& weight, const Lanes* added) const {
    for (Index first = 0; first < padded_; first += quad) {
      const Lanes *rates = &(entered ? entering_ : leaving_)[first * flips_], *own = law + first;
      Lanes sum[quad];
#pragma GCC unroll 4
      for (Index i = 0; i < quad; ++i) {
        sum[i] = stay_[first + i] * own[i] + rates[i] * own[i ^ 1] + rates[quad + i] * own[i ^ 2];
        if (!entered) sum[i] += weight * added[first + i];
      }
      for (unsigned rest = ways(first, entered); rest; rest &= rest - 1) {
        const Lanes *rate = rates + std::countr_zero(rest) * quad,
                    *other = law + (first ^ (rest & -rest));
#pragma GCC unroll 4
        for (Index i = 0; i < quad; ++i) sum[i] += rate[i] * other[i];
      }
#pragma GCC unroll 4
      for (Index i = 0; i < quad; ++i) next[first + i] = sum[i];
    }
  }

  // Sets the pieces, and the Poisson weights of one.
  void plan(const Lanes& bound, Index changes) {
    double largest = 0.0;
    for (Index l = 0; l < Lanes::size; ++l) largest = std::max(largest, bound[l]);
    pieces_ = 1 + static_cast<Index>(largest / longest_piece);
    const Lanes mean = bound * (1.0 / pieces_);
    largest /= pieces_;
    // Each change in the records takes a flip, however unlikely, and so a term of its own.
    terms_ = changes;
    for (double k = 1.0, weight = vexp(-largest); k < largest || weight > neglected; ++k) {
      weight *= largest / k, ++terms_;
    }
    reserve();
    weights_[0] = (0.0 - mean).template each<vexp>();
    for (Index k = 1; k <= terms_; ++k) weights_[k] = weights_[k - 1] * mean * (1.0 / k);
  }

  [[gnu::noinline]] void reserve() {
    const auto grow = [](std::vector<Lanes>& array, Index size) {
      if (std::ssize(array) < size) array.resize(size, 0.0);
    };
    grow(weights_, terms_ + 1), grow(checkpoints_, pieces_ * states_);
    grow(future_, padded_), grow(a_, (terms_ + 1) * stride_), grow(b_, (terms_ + 1) * stride_);
  }

  // Fills a_0 to a_last.
  void expand(const Lanes* start, Index last) {
    if ((work_ += terms_ * states_) > 100'000) poll_(), work_ = 0;
    std::copy_n(start, states_, a_.data());
    for (Index k = 0; k < last; ++k) {
      multiply<true>(&a_[k * stride_], &a_[(k + 1) * stride_], 0.0, nullptr);
    }
  }

  void through_piece(Lanes* law) {
    expand(law, terms_);
    for (Index s = 0; s < states_; ++s) law[s] *= weights_[0];
    for (Index k = 1; k <= terms_; ++k) {
      for (Index s = 0; s < states_; ++s) law[s] += weights_[k] * a_[k * stride_ + s];
    }
  }

  // Fills b_terms down to b_0.
  void contract(const Lanes* future) {
    std::copy_n(future, states_, future_.data());
    for (Index s = 0; s < states_; ++s) b_[terms_ * stride_ + s] = weights_[terms_] * future[s];
    for (Index k = terms_ - 1; k >= 0; --k) {
      multiply<false>(&b_[(k + 1) * stride_], &b_[k * stride_], weights_[k], future_.data());
    }
  }

  // For four states s, sums a_k(s) b_{k+1}(s') over k, where s' is s with the bits `flipped`.
  void overlaps(Index first, Index flipped, Lanes* out) const {
    Lanes sum[quad] = {0.0, 0.0, 0.0, 0.0};
    const Lanes *a = &a_[first], *b = &b_[stride_];
    for (Index k = 0; k < terms_; ++k, a += stride_, b += stride_) {
#pragma GCC unroll 4
      for (Index i = 0; i < quad; ++i) sum[i] += a[i] * b[(first + i) ^ flipped];
    }
#pragma GCC unroll 4
    for (Index i = 0; i < quad; ++i) out[i] = sum[i];
  }

  // A rate times the overlap of s with s' is the expected flips, and with s the expected hazard.
  void add_residuals(Residuals<Lanes>& residuals, Lanes* recoveries) const {
    for (Index first = 0, count = std::min(quad, states_); first < states_; first += quad) {
      Lanes time[quad], flips[quad];
      overlaps(first, 0, time);
      for (unsigned rest = ways(first, false) | (count - 1); rest; rest &= rest - 1) {
        const Index j = std::countr_zero(rest);
        overlaps(first, Index{1} << j, flips);
        for (Index i = 0, s = first; i < count; ++i, ++s) {
          const Lanes excess = leaving_[cell(s, j)] * (flips[i] - time[i]);
          s >> j & 1 ? recoveries[j] += excess : residuals.add(j, s, excess);
        }
      }
      for (Index i = 0; i < count && net_.dies; ++i) {
        residuals.add(n_, first + i, death_ * -net_.death[first + i] * time[i]);
      }
    }
  }

  const Network& net_;
  const Poll& poll_;
  Index n_, states_, padded_, flips_;  // a single site is padded by one that never flips
  Index stride_, pieces_ = 1, terms_ = 0, work_ = 0;
  Lanes death_;                                   // over L
  std::vector<Lanes> stay_, leaving_, entering_;  // P: its diagonal, and its flips by `cell`
  std::vector<Lanes> weights_, a_, b_, future_, checkpoints_;
};

}  // namespace netfield::exact
