// A Gibbs chain that keeps its packed state, and its sampler until the law changes.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <vector>

#include "netfield/lattice/gibbs.hpp"
#include "netfield/lattice/word_sampler.hpp"

namespace netfield {

template <class Sampler>
class KeptChain {
 public:
  // The layout has one class, and must outlive the chain. A null state is all zeros.
  KeptChain(const ColoredBlocks& layout, const std::uint8_t* state, RandomStream stream)
      : field_(layout.sites()),
        sampler_(layout, field_, {&coupling_, 1}, stream),
        state_(state ? sampler_.pack(state) : sampler_.filled(0)) {}

  KeptChain(KeptChain&&) = default;  // a copy's sampler would view the original's field

  void run(const double* field, double coupling, Index sweeps, const Poll& poll) {
    if (field_.empty()) return;
    const Index sites = std::ssize(field_);
    const bool is_new =
        coupling != coupling_ || std::memcmp(field, field_.data(), sites * sizeof(double)) != 0;
    if (is_new) {
      const bool has_nan = vectorized([=] {
        Index found = 0;
#pragma omp simd reduction(+ : found)
        for (Index i = 0; i < sites; ++i) found += field[i] != field[i];
        return found > 0;
      });
      if (has_nan || !std::isfinite(coupling)) throw std::invalid_argument("the law has a NaN");
      std::copy_n(field, sites, field_.data());
      coupling_ = coupling;
      sampler_.set_law(field_, {&coupling_, 1});
    }
    if (!is_new || sweeps >= sweeps_that_repay_a_table) sampler_.tabulate();
    while (sweeps-- > 0) sampler_.step(state_, taken_++, poll);
  }

  void read(std::uint8_t* by_site) const { sampler_.unpack(state_, by_site); }

 private:
  static constexpr Index sweeps_that_repay_a_table = 8;  // by trial, on a lattice of 200 x 200

  std::vector<double> field_;
  double coupling_ = 0.0;
  Sampler sampler_;
  typename Sampler::State state_;
  Index taken_ = 0;
};

}  // namespace netfield
