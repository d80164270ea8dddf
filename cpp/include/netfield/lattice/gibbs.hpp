// Gibbs sweeps over binary sites with logit_i = field_i + sum_c coupling_c * (ones around i in c).
//
// A site turns 1 when its uniform number falls below its probability. The leading 16 bits of that
// number and a single-precision threshold settle nearly every case. The close calls draw the
// remaining bits and use double precision, so the law is exact and equal on every instruction set.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <numbers>
#include <span>
#include <utility>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/core/random.hpp"
#include "netfield/core/simd.hpp"
#include "netfield/lattice/coloring.hpp"

namespace netfield {

class GibbsSampler {
 public:
  using State = std::vector<std::uint8_t>;  // by slot

  // The layout must outlive the sampler.
  GibbsSampler(const ColoredBlocks& layout, std::span<const double> field,
               std::span<const double> coupling, RandomStream stream)
      : layout_(layout), stream_(stream), rough_field_(layout.slots()) {
    set_law(field, coupling);
    tabulate();
  }

  // A field of plus or minus infinity holds a site at 1 or 0. It is viewed, not copied.
  void set_law(std::span<const double> field, std::span<const double> coupling) {
    field_ = field;
    coupling_.assign(coupling.begin(), coupling.end());
    levels_ = 0;
    double pull = 20.0;  // a field beyond this settles a site, whatever its neighbors are
    double terms = 2.0;
    for (Index c = 0; c < layout_.classes(); ++c) {
      pull += std::abs(coupling[c]) * static_cast<double>(layout_.largest_degree(c));
      terms += static_cast<double>(1 + layout_.largest_degree(c) / 255);
    }
    // A threshold errs by truncation (1), by rough_exp2 (1.3) and by the rounding of each term.
    const double error = 4.0 + terms * pull / 256;
    doubt_width_ = static_cast<std::uint16_t>(std::min(2 * std::ceil(error), 65535.0));
    if (field.empty()) return;
    vectorized([this, pull, logits = field.data(), out = rough_field_.data()] {
#pragma omp simd
      for (Index s = 0; s < layout_.slots(); ++s) {
        const auto site = static_cast<std::int32_t>(layout_.site_in(s));
        const double own = logits[site < 0 ? 0 : site], capped = own < pull ? own : pull;
        const bool is_free = (site >= 0) & (capped > -pull);
        out[s] = static_cast<float>(to_exponent * (is_free ? capped : -pull));
      }
    });
  }

  // With few neighbors in one class, a table of each site's threshold for every count makes the
  // sweeps faster, until the law changes. The draws are the same.
  void tabulate() {
    if (levels_ > 0 || layout_.classes() > 1 || layout_.largest_degree(0) > 8) return;
    levels_ = layout_.largest_degree(0) <= 4 ? 5 : 9;
    table_.resize(levels_ * (layout_.blocks() + 1));
    vectorized([this] {
      for (Index row = 0; row < std::ssize(table_); ++row) {
        const float* field = rough_field_.data() + row / levels_ * width;
        const auto shift = static_cast<float>(to_exponent * coupling_[0] * (row % levels_));
        std::uint16_t* out = table_[row].lanes;
#pragma omp simd
        for (int l = 0; l < width; ++l) out[l] = threshold(field[l] + shift);
      }
    });
  }

  Index sites() const { return layout_.sites(); }

  State filled(std::uint8_t value) const {
    State state(layout_.slots());
    std::fill(state.begin() + width, state.end() - width, value);
    return state;
  }

  State pack(const std::uint8_t* by_site) const {
    State state(layout_.slots());
    for (Index i = 0; i < layout_.sites(); ++i) state[layout_.slot_of(i)] = by_site[i];
    return state;
  }

  void unpack(const State& state, std::uint8_t* by_site) const {
    for (Index i = 0; i < layout_.sites(); ++i) by_site[i] = state[layout_.slot_of(i)];
  }

  // Sweeps are numbered by how many follow them, and a number fixes a sweep's random draws.
  void run(State& state, Index sweeps, const Poll& poll = never_stop) const {
    if (layout_.sites() == 0) return;
    while (sweeps-- > 0) step(state, sweeps, poll);
  }

  void step(State& state, Index number, const Poll& poll) const {
    sweep(number, state.data(), state.data(), poll);
  }

  // One sweep of the bounds that hold every chain between them (Haggstrom and Nelander 1998).
  void tighten(State& lower, State& upper, Index number, const Poll& poll = never_stop) const {
    sweep(number, lower.data(), upper.data(), poll);
  }

 private:
  static constexpr int width = ColoredBlocks::width;
  static constexpr double to_exponent = -std::numbers::log2e;  // exp(-logit) = 2^exponent

  static constexpr std::uint8_t in_doubt = 2;

  struct alignas(width) Words {
    std::uint16_t lanes[width];
  };

  // 2^x within a relative 7.6e-5, for x clamped to [-30, 30].
  static float rough_exp2(float x) {
    constexpr float round_shift = 0x1.8p23f;
    const auto bits = std::bit_cast<std::uint32_t>(x), sign = bits & 0x80000000;
    x = std::bit_cast<float>(sign | std::min(bits ^ sign, std::bit_cast<std::uint32_t>(30.0f)));
    const float shifted = x + round_shift, r = x - (shifted - round_shift);
    const float series = 0.99992807f + r * (0.69326099f + r * (0.24261112f + r * 0.05517167f));
    return std::bit_cast<float>(std::bit_cast<std::uint32_t>(series) +
                                (std::bit_cast<std::uint32_t>(shifted) << 23));
  }

  static std::uint16_t threshold(float exponent) {
    return static_cast<std::uint16_t>(static_cast<int>(65535.9f / (1.0f + rough_exp2(exponent))));
  }

  // Updates one chain, or two that bound all others.
  void sweep(Index number, std::uint8_t* lower, std::uint8_t* upper, const Poll& poll) const {
    constexpr Index words = width / 4, between_polls = 64;
    const RandomStream stream = stream_.substream(number);
    const auto& batches = layout_.batches();
    for (Index first = 0; first < std::ssize(batches); first += between_polls) {
      poll();
      vectorized([&] {
        for (Index b = first; b < std::min(first + between_polls, std::ssize(batches)); ++b) {
          const ColoredBlocks::Batch batch = batches[b];
          alignas(width) std::uint64_t bits[ColoredBlocks::largest_batch * words];
          stream.fill(batch.first * words, batch.blocks * words, bits);
          std::uint8_t *state = lower, *opposite = upper;
          do {
            update(batch, stream, bits, state, opposite);
            std::swap(state, opposite);
          } while (state != lower);
        }
      });
    }
  }

  // Redraws a batch of `state`. Neighbors that repel are read from `opposite`.
  void update(ColoredBlocks::Batch batch, RandomStream stream, const std::uint64_t* bits,
              std::uint8_t* state, const std::uint8_t* opposite) const {
    const auto count = [&](Index block, auto use) {
      const auto state_for = [&](Index c) { return coupling_[c] < 0.0 ? opposite : state; };
      layout_.count_neighbors(block, state_for, use);
    };
    const auto leading = [bits](Index position) {
      std::uint16_t value;
      std::memcpy(&value, reinterpret_cast<const char*>(bits) + 2 * position, 2);
      return value;
    };
    std::uint8_t* drawn = state + batch.first * width;
    const std::uint16_t doubt_width = doubt_width_, margin = doubt_width / 2;
    const auto decide = [&](Index k, auto threshold_at) {
#pragma omp simd
      for (int l = 0; l < width; ++l) {
        const std::uint16_t draw = leading(k * width + l), limit = threshold_at(l);
        const bool close = static_cast<std::uint16_t>(draw - limit + margin) <= doubt_width;
        drawn[k * width + l] = close ? in_doubt : draw < limit;
      }
    };
    if (levels_ == 5) {
      look_up<5>(batch, count, decide);
    } else if (levels_ == 9) {
      look_up<9>(batch, count, decide);
    } else {
      compute(batch, count, decide);
    }

    Index position = 0;
    while (void* found = std::memchr(drawn + position, in_doubt, batch.blocks * width - position)) {
      position = static_cast<std::uint8_t*>(found) - drawn;
      const Index slot = batch.first * width + position;
      const Index site = layout_.site_in(slot);
      double logit = site < 0 ? -INFINITY : field_[site];
      count(slot / width, [&](Index c, const std::uint8_t* counts) {
        logit += coupling_[c] * counts[slot % width];
      });
      const double rest = stream.uniform(layout_.slots() + slot);
      drawn[position] = rest < 65536.0 / (1.0 + std::exp(-logit)) - leading(position);
    }
  }

  template <int Levels, class Count, class Decide>
  void look_up(ColoredBlocks::Batch batch, Count count, Decide decide) const {
    for (Index k = 0; k < batch.blocks; ++k) {
      const Words* table = table_.data() + (batch.first + k) * Levels;
      count(batch.first + k, [&](Index, const std::uint8_t* counts) {
        decide(k, [=](int l) {
          const std::uint16_t ones = counts[l];
          std::uint16_t limit = 0;
#pragma GCC unroll 9
          for (std::uint16_t level = 0; level < Levels; ++level) {
            limit |= table[level].lanes[l] & static_cast<std::uint16_t>(-(ones == level));
          }
          return limit;
        });
      });
    }
  }

  template <class Count, class Decide>
  void compute(ColoredBlocks::Batch batch, Count count, Decide decide) const {
    for (Index k = 0; k < batch.blocks; ++k) {
      alignas(width) float exponent[width];
      std::memcpy(exponent, rough_field_.data() + (batch.first + k) * width, sizeof exponent);
      count(batch.first + k, [&](Index c, const std::uint8_t* counts) {
        const auto coupling = static_cast<float>(to_exponent * coupling_[c]);
#pragma omp simd
        for (int l = 0; l < width; ++l) exponent[l] += coupling * counts[l];
      });
      decide(k, [&](int l) { return threshold(exponent[l]); });
    }
  }

  const ColoredBlocks& layout_;
  RandomStream stream_;
  std::vector<double> coupling_;
  std::span<const double> field_;  // by site
  std::uint16_t doubt_width_;
  std::vector<float> rough_field_;  // by slot
  Index levels_ = 0;
  std::vector<Words> table_;
};

}  // namespace netfield
