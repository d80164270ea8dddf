// Calls every kernel. It reads the key of the draws and then lines of "name numbers...", and
// writes such lines.
#include <cstdio>
#include <iostream>
#include <map>
#include <netfield/api.hpp>
#include <sstream>
#include <string>
#include <vector>

#include "lapack.hpp"

namespace api = netfield::api;
using netfield::Index;
using Doubles = std::vector<double>;
using Bytes = std::vector<std::uint8_t>;
using Int32s = std::vector<std::int32_t>;

std::map<std::string, Doubles> inputs;
const netfield::Blas blas{nullptr, dpotrf, dpotri, nullptr};

const double* in(const char* name) { return inputs.at(name).data(); }
Index length(const char* name) { return std::ssize(inputs.at(name)); }

template <class Vector>
Vector read(const char* name) {
  return Vector(inputs.at(name).begin(), inputs.at(name).end());
}

template <class Vector = Doubles>
void write(const std::string& name, const Vector& values) {
  std::printf("%s", name.c_str());
  for (const double value : values) std::printf(" %.17g", value);
  std::printf("\n");
}

// Reports whether the call passes on what its poll throws.
template <class Call>
void stop(const std::string& name, Call call) {
  struct Stop {};
  try {
    call([] { throw Stop{}; });
  } catch (const Stop&) {
    write("stopped." + name, {1});
  }
}

void lasso() {
  const Index rows = length("y"), columns = length("factor");
  const auto indptr = read<Int32s>("X.indptr"), indices = read<Int32s>("X.indices");
  const api::Matrix dense{rows, columns, in("X")};
  const api::Matrix sparse{rows, columns, in("X.data"), indptr.data(), indices.data()};
  api::LassoOptions options{.penalties = in("penalties"),
                            .n_penalties = length("penalties"),
                            .weights = in("weights"),
                            .penalty_factor = in("factor"),
                            .lower = in("lower"),
                            .tolerance = 1e-14};
  const api::LassoPath path = api::solve_lasso(sparse, in("y"), options);
  write("lasso.coef", path.coef);
  write("lasso.intercept", path.intercept);
  write("lasso.converged", path.converged);
  write("lasso.grid", api::solve_lasso(dense, in("y")).penalties);
  options.n_penalties = 1, options.tolerance = 1.0;  // a single step
  options.start = path.coef.data(), options.start_intercept = path.intercept[0];
  write("lasso.step", api::solve_lasso(dense, in("y"), options).coef);
  stop("lasso", [&](auto poll) { api::solve_lasso(sparse, in("y"), {.poll = poll}); });

  Doubles coef(columns + 1), factor(columns + 1, 1.0);
  factor[columns] = 0.0;
  api::lasso_path(rows, columns + 1, in("X1"), in("y"), factor.data(), nullptr, 1, in("penalties"),
                  coef.data());
  write("lasso.ones_last", coef);
  api::lasso_path(rows, columns, in("X"), in("y"), in("factor"), nullptr, 1, in("penalties"),
                  coef.data());
  write("lasso.no_ones", Doubles(coef.begin(), coef.end() - 1));
}

void glasso() {
  const Index size = length("factor");
  const auto zeros = read<Bytes>("zeros");
  const api::GlassoOptions options{
      .weights = in("pair_weights"), .zeros = zeros.data(), .penalize_diagonal = true};
  Doubles precision(size * size);
  const auto path =
      api::glasso_path(size, in("S"), length("penalties"), in("penalties"), &blas, options);
  api::write_precision(path[0], precision.data());
  write("glasso.path", precision);
  const auto warm =
      api::solve_glasso(size, in("S"), *in("penalties"), &blas, options, precision.data());
  write("glasso.warm", {1.0 * warm.sweeps, warm.log_det});
  api::glasso(size, in("S"), 0.3, &blas, precision.data());
  write("glasso.plain", precision);
  stop("glasso", [&](auto poll) { api::solve_glasso(size, in("S"), 0.1, &blas, {.poll = poll}); });
}

void onsets() {
  Doubles law(Index{1} << length("site_field"));
  api::enumerate_states(length("site_field"), in("site_field"), in("coupling"), law.data());
  write("law", law);
  stop("law", [](auto poll) {
    Doubles zeros(Index{1} << 20);
    api::enumerate_states(20, zeros.data(), zeros.data(), zeros.data(), poll);
  });

  const Index chains = length("errors"), visits = length("observed") / chains;
  const api::NoisyChains noisy{chains,       visits,       in("observed"),
                               in("hazard"), in("errors"), in("errors")};
  Bytes paths(chains * visits);
  api::decode(noisy, paths.data());
  write("paths", paths);
  api::viterbi(chains, visits, in("observed"), in("hazard"), 0.1, 0.2, paths.data());
  write("paths.shared", paths);
  stop("paths", [&](auto poll) { api::decode(noisy, paths.data(), poll); });

  const auto previous = read<Bytes>("previous"), current = read<Bytes>("current");
  const Index count = length("centering");
  const api::Transitions moves{
      count, length("previous") / count, previous.data(), current.data(), in("centering"), true};
  const api::DesignSize size = api::design_size(moves);
  Int32s indptr(size.rows + 1), indices(size.entries);
  Doubles values(size.entries), y(size.rows);
  api::stack_design(moves, indptr.data(), indices.data(), values.data(), y.data());
  write("design.indptr", indptr);
  write("design.indices", indices);
  write("design.data", values);
  write("design.y", y);
  stop("design", [&](auto poll) {
    api::stack_design(moves, indptr.data(), indices.data(), values.data(), y.data(), poll);
  });
}

void panel() {
  const auto starts = read<std::vector<std::int64_t>>("starts");
  const auto records = read<std::vector<std::int8_t>>("records");
  const auto died = read<Bytes>("died");
  const api::PanelData data{
      length("died"),   2,           starts.data(), records.data(), in("exposure"), 2, 1,
      in("covariates"), in("first"), died.data()};
  const auto found = api::panel_likelihood(
      data, in("cells"), {.recovery = true, .with_scores = true, .with_smoothed = true});
  write("panel.value", found.log_likelihood);
  write("panel.scores", found.scores);
  write("panel.last", Doubles(found.smoothed.end() - 4, found.smoothed.end()));
  stop("panel", [&](auto poll) { api::panel_likelihood(data, in("cells"), {.poll = poll}); });
}

void draws(std::uint64_t key) {
  const auto sizes = read<Int32s>("sizes");
  const api::BlockGraph graph = api::block_model(2, sizes.data(), in("chances"), {key});
  write("graph", graph.neighbors);
  stop("graph", [&](auto poll) { api::block_model(2, sizes.data(), in("chances"), {key, poll}); });

  const api::FieldSampler sampler(length("field"), graph.starts.data(), graph.neighbors.data());
  Bytes state(length("field"));
  sampler.sweep(in("field"), 0.3, 5, state.data(), {key});
  write("gibbs", state);
  sampler.draw(in("field"), -0.3, 1000, state.data(), {key});
  write("perfect", state);
  api::GibbsChain chain(sampler, state.data(), {key});
  chain.run(in("field"), 0.3);
  chain.run(in("field"), 0.1, 2);
  chain.state(state.data());
  write("chain", state);
  stop("gibbs", [&](auto poll) { sampler.sweep(in("field"), 0.3, 5, state.data(), {key, poll}); });
  stop("perfect", [&](auto poll) { sampler.draw(in("field"), 0.3, 9, state.data(), {key, poll}); });
  stop("chain",
       [&](auto poll) { api::GibbsChain(sampler, nullptr, {key, poll}).run(in("field"), 0.3); });
}

int main() {
  std::uint64_t key;
  std::cin >> key >> std::ws;
  for (std::string line, name, word; std::getline(std::cin, line);) {
    std::istringstream words(line);
    for (words >> name; words >> word;) inputs[name].push_back(std::stod(word));
  }
  lasso();
  glasso();
  onsets();
  panel();
  draws(key);
}
