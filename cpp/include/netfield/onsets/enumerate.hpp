// The exact law of n binary sites, P(z) proportional to exp(field.z + z' coupling z / 2).
//
// A state's index splits into low bits and high bits. For fixed high bits, the weights of all low
// patterns are one shared table times a product of per-site factors, which is built by doubling. So
// a state costs two multiplications and no exponential, and no more than one block is ever stored.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

inline constexpr int max_enumerated_sites = 25;

class EnumeratedLaw {
 public:
  // `coupling` is n x n and symmetric; its diagonal is ignored. Bit j of a state's index is z[j].
  void reset(int n, const double* field, const double* coupling, const Poll& poll = never_stop) {
    n_ = n;
    held_ = -1;
    low_ = std::min(n, max_low);
    coupling_.assign(coupling, coupling + n * n);
    low_energy_.resize(block_size());
    shared_.resize(block_size());
    block_.resize(block_size());
    high_energy_.resize(blocks());
    scale_.resize(blocks());
    mass_.resize(blocks());
    vectorized([=, this] {
      energies(0, low_, field, low_energy_.data());
      energies(low_, n_, field, high_energy_.data());
      low_peak_ = exponentiate(low_energy_.data(), block_size(), shared_.data());
    });
    for (Index high = 0; high < blocks(); ++high) {
      if (high % 256 == 255) poll();
      scale_[high] =
          vectorized([=, this] { return fill<false>(high, 1.0, block_.data(), mass_[high]); });
    }
    double peak = scale_[0] + std::log(mass_[0]), total = 0.0;
    for (Index h = 1; h < blocks(); ++h) peak = std::max(peak, scale_[h] + std::log(mass_[h]));
    for (Index h = 0; h < blocks(); ++h) {
      scale_[h] = std::exp(scale_[h] - peak);
      total += mass_[h] *= scale_[h];
    }
    for (Index h = 0; h < blocks(); ++h) scale_[h] /= total, mass_[h] /= total;
    log_normalizer_ = peak + std::log(total);
  }

  double log_normalizer() const { return log_normalizer_; }

  // Writes all 2^n probabilities.
  void probabilities(double* out, const Poll& poll = never_stop) const {
    for (Index high = 0; high < blocks(); ++high) {
      if (high % 256 == 255) poll();
      write_block(high, out + high * block_size());
    }
  }

  // Writes P(z[j] = 1) for each site.
  void marginals(double* out) {
    std::vector<double> low_law(block_size());
    held_ = -1;
    for (Index high = 0; high < blocks(); ++high) {
      write_block(high, block_.data());
      for (Index i = 0; i < block_size(); ++i) low_law[i] += block_[i];
    }
    std::fill_n(out, n_, 0.0);
    for (int j = 0; j < low_; ++j) {
      for (Index i = 0; i < block_size(); ++i) out[j] += (i >> j & 1) ? low_law[i] : 0.0;
    }
    for (int j = low_; j < n_; ++j) {
      for (Index h = 0; h < blocks(); ++h) out[j] += (h >> (j - low_) & 1) ? mass_[h] : 0.0;
    }
  }

  // The state drawn by two uniform numbers: one picks the block, one the state in it.
  Index draw(double first, double second) {
    const Index high = invert(mass_, first);
    if (high != held_) write_block(held_ = high, block_.data());
    return high * block_size() + invert(block_, second * mass_[high]);
  }

 private:
  static constexpr int max_half = 6, max_low = 2 * max_half;

  Index held_ = -1;  // the block of probabilities that the last draw left in block_

  Index block_size() const { return Index{1} << low_; }
  Index blocks() const { return Index{1} << (n_ - low_); }

  static Index invert(const std::vector<double>& weights, double target) {
    Index last_possible = 0;
    for (Index i = 0; i < std::ssize(weights) && target >= 0.0; ++i) {
      if (weights[i] > 0.0) last_possible = i;
      target -= weights[i];
    }
    return last_possible;
  }

  // out[i] = first + the sum of terms[j] over the bits j of i.
  static void subset_sums(int count, double first, const double* terms, double* out) {
    out[0] = first;
    for (int j = 0; j < count; ++j) {
      for (Index i = 0, half = Index{1} << j; i < half; ++i) out[half + i] = out[i] + terms[j];
    }
  }

  // Writes exp(energy - peak) and returns the peak.
  static double exponentiate(const double* energy, Index count, double* out) {
    double peak = energy[0];
#pragma omp simd reduction(max : peak)
    for (Index i = 0; i < count; ++i) peak = energy[i] > peak ? energy[i] : peak;
#pragma omp simd
    for (Index i = 0; i < count; ++i) out[i] = vexp(energy[i] - peak);
    return peak;
  }

  // The log weight of every pattern of the sites [begin, end), with all other sites at 0.
  void energies(int begin, int end, const double* field, double* out) const {
    out[0] = 0.0;
    for (int j = 0; j < end - begin; ++j) {
      const Index half = Index{1} << j;
      subset_sums(j, field[begin + j], &coupling_[(begin + j) * n_ + begin], out + half);
      for (Index i = 0; i < half; ++i) out[half + i] += out[i];
    }
  }

  // Writes one block's weights times `scale` if `keep` is set, and else their sum, with `out` as
  // scratch space. Returns the log of the unit that they are in.
  template <bool keep>
  double fill(Index high, double scale, double* out, double& sum) const {
    std::array<double, max_low> pull{};  // of the high sites on each low one
    double reach = 0.0, unit = high_energy_[high], total = 0.0;
    for (int k = low_; k < n_; ++k) {
      if (!(high >> (k - low_) & 1)) continue;
      for (int j = 0; j < low_; ++j) pull[j] += coupling_[k * n_ + j];
    }
    for (const double p : pull) reach += std::abs(p);
    const Index size = block_size();
    const double* shared = shared_.data();
    if (high > 0 && reach < 200.0) {
      constexpr Index side = Index{1} << max_half;
      double inner[side], outer[side];
      subset_sums(max_half, 0.0, pull.data(), inner);
      subset_sums(max_half, 0.0, pull.data() + max_half, outer);
      unit += low_peak_ + exponentiate(inner, side, inner) + exponentiate(outer, side, outer);
      double sums[side] = {};
      for (Index a = 0; a < side; ++a) {
        const double factor = outer[a] * scale;
#pragma omp simd
        for (Index b = 0; b < side; ++b) {
          const double weight = shared[a * side + b] * inner[b] * factor;
          if constexpr (keep) {
            out[a * side + b] = weight;
          } else {
            sums[b] += weight;
          }
        }
      }
#pragma omp simd reduction(+ : total)
      for (Index b = 0; b < side; ++b) total += sums[b];
    } else {
      if (high == 0) {
        unit += low_peak_;
      } else {  // factors this far apart could underflow, so add on the log scale
        subset_sums(low_, 0.0, pull.data(), out);
        for (Index i = 0; i < size; ++i) out[i] += low_energy_[i];
        unit += exponentiate(out, size, out);
        shared = out;
      }
#pragma omp simd reduction(+ : total)
      for (Index i = 0; i < size; ++i) total += out[i] = shared[i] * scale;
    }
    sum = total;
    return unit;
  }

  void write_block(Index high, double* out) const {
    vectorized([=, this] {
      double sum;
      fill<true>(high, scale_[high], out, sum);
    });
  }

  int n_ = 0, low_ = 0;
  double low_peak_ = 0.0, log_normalizer_ = 0.0;
  std::vector<double> coupling_, low_energy_, high_energy_, shared_, block_;
  std::vector<double> scale_, mass_;  // per block: from its unit to probabilities, and their sum
};

}  // namespace netfield
