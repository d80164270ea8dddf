// The Gibbs sampler of gibbs.hpp for at most 64 sites, whose states are the bits of one word.
//
// Blocks would be nearly empty there. Each site reads the random bits of its slot in the layout, so
// the two samplers give the same draws.
#pragma once

#include <bit>
#include <cstdint>
#include <span>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/random.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/lattice/coloring.hpp"

namespace netfield {

class WordSampler {
 public:
  using State = std::uint64_t;

  static bool suits(const ColoredBlocks& layout) { return !layout.neighbor_bits().empty(); }

  WordSampler(const ColoredBlocks& layout, std::span<const double> field,
              std::span<const double> coupling, RandomStream stream)
      : layout_(layout),
        stream_(stream),
        levels_(layout.largest_degree(0) + 1),
        limits_(layout.sites() * levels_) {
    set_law(field, coupling);
  }

  void set_law(std::span<const double> field, std::span<const double> coupling) {
    repels_ = coupling[0] < 0.0;
    vectorized([&, limits = limits_.data(), size = std::ssize(limits_)] {
      for (Index k = 0, i = 0; i < sites(); ++i) {
        for (Index ones = 0; ones < levels_; ++ones) limits[k++] = field[i] + coupling[0] * ones;
      }
#pragma omp simd
      for (Index k = 0; k < size; ++k) {
        limits[k] = limits[k] < -708.0 ? 0.0 : 65536.0 / (1.0 + vexp(-limits[k]));
      }
    });
  }

  void tabulate() {}  // its thresholds are always in a table

  Index sites() const { return layout_.sites(); }

  State filled(std::uint8_t value) const { return value ? ~State{0} >> (64 - sites()) : 0; }

  State pack(const std::uint8_t* by_site) const {
    State state = 0;
    for (Index i = 0; i < sites(); ++i) state |= State{by_site[i]} << i;
    return state;
  }

  void unpack(State state, std::uint8_t* by_site) const {
    for (Index i = 0; i < sites(); ++i) by_site[i] = state >> i & 1;
  }

  void run(State& state, Index sweeps, const Poll& poll = never_stop) const {
    while (sweeps-- > 0) step(state, sweeps, poll);
  }

  void step(State& state, Index number, const Poll& poll) const {
    sweep<false>(number, state, state, poll);
  }

  void tighten(State& lower, State& upper, Index number, const Poll& poll = never_stop) const {
    sweep<true>(number, lower, upper, poll);
  }

 private:
  template <bool Both>
  void sweep(Index number, State& lower, State& upper, const Poll& poll) const {
    if (number % 1024 == 1023) poll();
    vectorized([&, stream = stream_.substream(number)] {
      const State* neighbors = layout_.neighbor_bits().data();
      State low = lower, high = upper;
      for (const ColoredBlocks::Batch color : layout_.batches()) {
        const State for_low = Both && repels_ ? high : low, for_high = repels_ ? low : high;
        const Index first = color.first * ColoredBlocks::width;
        State redrawn = 0, low_ones = 0, high_ones = 0, bits = 0;
        for (Index slot = first, i; slot < first + 64 && (i = layout_.site_in(slot)) >= 0; ++slot) {
          bits = slot & 3 ? bits >> 16 : stream.bits(slot >> 2);
          const auto draw = [&](State around) -> State {
            const double limit = limits_[i * levels_ + std::popcount(around & neighbors[i])];
            const int leading = bits & 0xffff, whole = static_cast<int>(limit);
            if (leading != whole) [[likely]]
              return leading < whole;
            return stream.uniform(layout_.slots() + slot) < limit - whole;
          };
          redrawn |= State{1} << i;
          low_ones |= draw(for_low) << i;
          if (Both) high_ones |= draw(for_high) << i;
        }
        low = (low & ~redrawn) | low_ones, high = (high & ~redrawn) | high_ones;
      }
      lower = low;
      if (Both) upper = high;
    });
  }

  const ColoredBlocks& layout_;
  RandomStream stream_;
  bool repels_;
  Index levels_;
  std::vector<double> limits_;  // 65536 times the probability, by site and ones around it
};

}  // namespace netfield
