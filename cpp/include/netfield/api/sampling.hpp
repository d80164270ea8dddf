// Samplers of a binary field with logit_i = field_i + coupling * (neighbors of i at 1). A field of
// plus or minus infinity holds a site at 1 or 0. Part of netfield/api.hpp.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <variant>
#include <vector>

#include "netfield/api/draws.hpp"
#include "netfield/lattice/kept_chain.hpp"
#include "netfield/lattice/perfect_sample.hpp"

namespace netfield::api {

// A graph, arranged for sampling. It never changes, so threads may share it.
class FieldSampler {
 public:
  // The graph is in CSR form: symmetric, sorted and without loops. It is copied.
  FieldSampler(Index sites, const std::int32_t* indptr, const std::int32_t* indices,
               const Poll& poll = never_stop) {
    const SparseRows graph({indptr, indptr + sites + 1}, {indices, indices + indptr[sites]});
    layout_ = std::make_shared<const ColoredBlocks>(std::vector{&graph}, poll);
  }

  // Moves `state`, of zeros and ones, on by Gibbs sweeps.
  void sweep(const double* field, double coupling, Index sweeps, std::uint8_t* state,
             const DrawOptions& options) const {
    sweep(field, {&coupling, 1}, sweeps, state, options);
  }

  // Writes an exact draw; or returns false, and writes nothing, if `max_sweeps` are not enough.
  bool draw(const double* field, double coupling, Index max_sweeps, std::uint8_t* state,
            const DrawOptions& options) const {
    return draw(field, {&coupling, 1}, max_sweeps, state, options);
  }

  // The same two, with a key that is made from a seed.
  void gibbs(const double* field, double coupling, Index sweeps, std::uint64_t seed,
             std::uint8_t* state) const {
    sweep(field, coupling, sweeps, state, {.key = RandomStream(0).bits(seed)});
  }

  bool perfect_sample(const double* field, double coupling, Index max_sweeps, std::uint64_t seed,
                      std::uint8_t* state) const {
    return draw(field, coupling, max_sweeps, state, {.key = RandomStream(0).bits(seed)});
  }

  // The rest is not public. The lattice model has several classes of neighbors, with a coupling
  // for each.
  explicit FieldSampler(ColoredBlocks layout)
      : layout_(std::make_shared<const ColoredBlocks>(std::move(layout))) {}

  const ColoredBlocks& layout() const { return *layout_; }

  void sweep(const double* field, std::span<const double> couplings, Index sweeps,
             std::uint8_t* state, const DrawOptions& options) const {
    const auto run = [&](const auto& sampler) {
      auto packed = sampler.pack(state);
      sampler.run(packed, sweeps, options.poll);
      sampler.unpack(packed, state);
    };
    std::visit(run, sampler(field, couplings, options.key));
  }

  bool draw(const double* field, std::span<const double> couplings, Index max_sweeps,
            std::uint8_t* state, const DrawOptions& options) const {
    const auto couple = [&](const auto& sampler) {
      const auto drawn =
          netfield::perfect_sample(sampler, std::max<Index>(max_sweeps, 1), options.poll);
      if (drawn) sampler.unpack(*drawn, state);
      return drawn.has_value();
    };
    return std::visit(couple, sampler(field, couplings, options.key));
  }

 private:
  std::variant<WordSampler, GibbsSampler> sampler(const double* field,
                                                  std::span<const double> couplings,
                                                  std::uint64_t key) const {
    const std::span logits(field, field + layout_->sites());
    if (WordSampler::suits(*layout_))
      return WordSampler(*layout_, logits, couplings, RandomStream(key));
    return GibbsSampler(*layout_, logits, couplings, RandomStream(key));
  }

  std::shared_ptr<const ColoredBlocks> layout_;
};

// A Gibbs chain that is kept between calls, for one thread at a time. How its sweeps are divided
// among calls does not change its draws.
class GibbsChain {
 public:
  // It starts from `state`, or from zeros if that is null.
  explicit GibbsChain(const FieldSampler& graph, const std::uint8_t* state = nullptr,
                      const DrawOptions& options = {})
      : graph_(graph), poll_(options.poll) {
    const ColoredBlocks& layout = graph_.layout();
    const RandomStream stream(options.key);
    if (WordSampler::suits(layout)) {
      small_.emplace(layout, state, stream);
    } else {
      large_.emplace(layout, state, stream);
    }
  }

  // The field and the coupling may change between calls. If the poll stops it, the chain stays
  // where it had got to, and can go on.
  void run(const double* field, double coupling, Index sweeps = 1) {
    small_ ? small_->run(field, coupling, sweeps, poll_)
           : large_->run(field, coupling, sweeps, poll_);
  }

  Index sites() const { return graph_.layout().sites(); }

  // Writes the zeros and ones.
  void state(std::uint8_t* out) const { small_ ? small_->read(out) : large_->read(out); }

 private:
  FieldSampler graph_;
  Poll poll_;
  std::optional<KeptChain<WordSampler>> small_;
  std::optional<KeptChain<GibbsSampler>> large_;
};

}  // namespace netfield::api
