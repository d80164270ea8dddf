// Calls all of netfield/api.hpp as release 0.2.0 declared it.
#include <netfield/api.hpp>

using Lapack = void(char* uplo, int* n, double* a, int* lda, int* info);

double call_everything(std::ptrdiff_t n, const double* in, const std::int32_t* graph, double* out,
                       std::uint8_t* states, Lapack* lapack) {
  namespace api = netfield::api;
  netfield::Blas own{};
  own.dpotrf = own.dpotri = lapack;
  const netfield::Blas* blas = &own;
  const api::FieldSampler sampler(n, graph, graph);
  const std::uint64_t seed = 0;

  api::enumerate_states(2, in, in, out);
  api::viterbi(n, n, in, in, 0.1, 0.1, states);
  sampler.gibbs(in, 0.5, n, seed, states);
  const bool met{sampler.perfect_sample(in, 0.5, n, seed, states)};
  const bool converged{api::lasso_path(n, 2, in, in, in, nullptr, n, in, out)};
  return met && converged ? api::glasso(n, in, 0.1, blas, out) : 0.0;
}
