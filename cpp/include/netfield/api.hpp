// The kernels for C++ and Cython programs. This header is public; those that it includes are not.
//
// Matrices are dense and row-major. The caller owns all memory, and vouches for its lengths and for
// finite values. Every function may be called from any thread, and throws a std::exception on
// failure.
#pragma once

#include <cstdint>
#include <stdexcept>

#include "netfield/api/lasso.hpp"
#include "netfield/glasso/glasso.hpp"
#include "netfield/lattice/perfect_sample.hpp"
#include "netfield/onsets/enumerate.hpp"
#include "netfield/onsets/viterbi.hpp"

namespace netfield::api {

// Writes the 2^n probabilities proportional to exp(field.z + z' coupling z / 2), for n <= 25.
// `coupling` is symmetric with a zero diagonal. Bit j of an index is z[j].
inline void enumerate_states(int n, const double* field, const double* coupling, double* out) {
  if (n < 0 || n > max_enumerated_sites) throw std::length_error("n must lie between 0 and 25");
  EnumeratedLaw law;
  law.reset(n, field, coupling);
  law.probabilities(out);
}

// Writes the most probable paths. The arrays are chains x length, with NaN for a missing
// observation.
inline void viterbi(Index chains, Index length, const double* observed, const double* hazard,
                    double false_positive, double false_negative, std::uint8_t* states) {
  const std::vector<double> positive(chains, false_positive), negative(chains, false_negative);
  const NoisyChains data{chains, length, observed, hazard, positive.data(), negative.data()};
  if (netfield::viterbi(data, states) >= 0) throw std::domain_error("no path fits a chain");
}

// Writes the graphical lasso's precision matrix, with an unpenalized diagonal, and returns the
// duality gap. `covariance` is symmetric and positive semidefinite. Of `blas`, this uses dpotrf and
// dpotri.
inline double glasso(Index size, const double* covariance, double penalty, const Blas* blas,
                     double* precision) {
  if (size < 1 || !(penalty >= 0.0)) throw std::invalid_argument("bad size or penalty");
  std::vector<double> weights(size * size, 1.0);
  for (Index i = 0; i < size; ++i) weights[i * (size + 1)] = 0.0;
  const GlassoSolution solution =
      glasso_path(covariance, weights.data(), size, {&penalty, 1}, *blas)[0];
  std::fill_n(precision, size * size, 0.0);
  for (Index i = 0; i < size; ++i) precision[i * (size + 1)] = solution.diagonal[i];
  for (std::size_t k = 0; k < solution.values.size(); ++k) {
    const Index i = solution.source[k], j = solution.target[k];
    precision[i * size + j] = precision[j * size + i] = solution.values[k];
  }
  return solution.gap;
}

// Samples a binary field with logit_i = field_i + coupling * (neighbors of i at 1).
class FieldSampler {
 public:
  // The graph is in CSR form: symmetric, sorted and without loops. It is copied.
  FieldSampler(Index sites, const std::int32_t* indptr, const std::int32_t* indices)
      : layout_(
            arrange(SparseRows({indptr, indptr + sites + 1}, {indices, indices + indptr[sites]}))) {
  }

  // Moves `state`, of zeros and ones, on by Gibbs sweeps.
  void gibbs(const double* field, double coupling, Index sweeps, std::uint64_t seed,
             std::uint8_t* state) const {
    const GibbsSampler chain = sampler(field, coupling, seed);
    GibbsSampler::State packed = chain.pack(state);
    chain.run(packed, sweeps);
    chain.unpack(packed, state);
  }

  // Writes an exact draw; or returns false, and writes nothing, if `max_sweeps` are not enough.
  bool perfect_sample(const double* field, double coupling, Index max_sweeps, std::uint64_t seed,
                      std::uint8_t* state) const {
    const GibbsSampler chain = sampler(field, coupling, seed);
    const auto drawn = netfield::perfect_sample(chain, std::max<Index>(max_sweeps, 1));
    if (drawn) chain.unpack(*drawn, state);
    return drawn.has_value();
  }

 private:
  static ColoredBlocks arrange(const SparseRows& graph) {
    return ColoredBlocks(std::vector{&graph});
  }

  GibbsSampler sampler(const double* field, double coupling, std::uint64_t seed) const {
    const RandomStream stream = RandomStream(0).substream(seed);  // nearby seeds are unrelated
    return {layout_, {field, field + layout_.sites()}, {&coupling, 1}, stream};
  }

  ColoredBlocks layout_;
};

}  // namespace netfield::api
