// Python's door to Viterbi decoding and the samplers of onset times and subjects' effects.
#include "common.hpp"
#include "netfield/onsets/hazard_gibbs.hpp"
#include "netfield/onsets/onset_gibbs.hpp"
#include "netfield/onsets/subject_effects.hpp"
#include "netfield/onsets/viterbi.hpp"

namespace netfield::bindings::hidden_markov_module {
namespace {

using Doubles = Array<double>;

// One vectorized pass, which tells Python whether to look for the entry to complain about.
bool in_range(const NoisyChains& data) {
  return vectorized([data] {
    std::int64_t bad = 0;
#pragma omp simd reduction(+ : bad)
    for (Index i = 0; i < data.chains * data.length; ++i) {
      const double y = data.observed[i], h = data.hazard[i];
      bad += ((y == y) & (y != 0.0) & (y != 1.0)) | !(h >= 0.0) | !(h <= 1.0);
    }
    return bad == 0;
  });
}

py::tuple decode(Doubles observed, Doubles hazard, Doubles false_positive, Doubles false_negative) {
  require_shape(observed, {false_positive.size(), any_length}, "observed");
  require_shape(hazard, {false_negative.size(), observed.shape(1)}, "hazard");
  require(observed.shape(0) == hazard.shape(0), "hazard has the wrong shape");
  const NoisyChains data{observed.shape(0), observed.shape(1),     observed.data(),
                         hazard.data(),     false_positive.data(), false_negative.data()};
  Array<std::uint8_t> states({data.chains, data.length});
  bool valid;
  Index impossible = -1;
  {
    py::gil_scoped_release released;
    valid = in_range(data);
    if (valid) impossible = viterbi(data, states.mutable_data(), python_poll());
  }
  return py::make_tuple(states, valid, impossible);
}

HiddenNetwork network_of(const Array<std::int64_t>& starts, const Array<std::int8_t>& observed,
                         const Doubles& logit, const Doubles& effect, const Doubles& pairs,
                         const Doubles& rates, bool dies, const Doubles& onsets) {
  require_shape(observed, {any_length, any_length}, "observed");
  const Index rows = observed.shape(0), sites = observed.shape(1), subjects = starts.size() - 1;
  require_shape(logit, {rows, sites}, "logit");
  require_shape(effect, {sites, sites}, "effect");
  if (pairs.size()) require_shape(pairs, {sites, sites}, "pairs");
  require(sites > dies, "there are no sites");
  require_shape(rates, {2, sites}, "rates");
  const auto bounds = view(starts);
  require(subjects >= 0 && bounds.front() == 0 && bounds.back() == rows && rows < INT32_MAX &&
              std::ranges::adjacent_find(bounds, std::greater_equal{}) == bounds.end(),
          "starts must rise from 0 to the number of rows");
  require_shape(onsets, {subjects, sites}, "onsets");
  return {subjects,        sites,
          sites - dies,    starts.data(),
          observed.data(), logit.data(),
          effect.data(),   pairs.size() ? pairs.data() : nullptr,
          rates.data(),    rates.data() + sites};
}

py::tuple sample(Array<std::int64_t> starts, Array<std::int8_t> observed, Doubles logit,
                 Doubles effect, Doubles pairs, Doubles rates, bool dies, bool continuous,
                 Doubles start, int sweeps, std::uint64_t key, bool with_each,
                 bool with_posterior) {
  const HiddenNetwork network =
      network_of(starts, observed, logit, effect, pairs, rates, dies, start);
  require(sweeps > 0, "sweeps must be positive");
  Doubles onsets({network.subjects, network.sites}, start.data());
  Doubles posterior({with_posterior ? observed.shape(0) : 0, network.sites});
  Doubles each({Index{with_each ? sweeps : 0}, network.subjects, network.sites});
  const Draws out{onsets.mutable_data(), with_each ? each.mutable_data() : nullptr,
                  with_posterior ? posterior.mutable_data() : nullptr};
  {
    py::gil_scoped_release released;
    (continuous ? sample_onset_times : sample_onsets)(network, out, sweeps, RandomStream(key),
                                                      python_poll());
  }
  return py::make_tuple(onsets, each, posterior);
}

py::tuple subject_effects(Array<std::int64_t> starts, Array<std::int8_t> observed, Doubles logit,
                          Doubles effect, Doubles pairs, Doubles rates, bool dies, bool continuous,
                          Doubles onsets, Doubles log_share, Doubles shift, Doubles loadings,
                          std::uint64_t key) {
  const HiddenNetwork network =
      network_of(starts, observed, logit, effect, pairs, rates, dies, onsets);
  require_shape(shift, {log_share.size(), 2, network.drawn}, "shift");
  require(log_share.size() > 0 && (loadings.size() == 0 || loadings.size() == 2), "bad effects");
  SubjectEffects effects{log_share.size(), log_share.data(), shift.data(), loadings.size() > 0, {}};
  std::ranges::copy(view(loadings), effects.loading);
  DrawnEffects found;
  {
    py::gil_scoped_release released;
    found = draw_subject_effects(network, continuous, effects, onsets.data(), RandomStream(key),
                                 python_poll());
  }
  return py::make_tuple(to_array(found.frailty), to_array(found.subtype),
                        to_array(found.node_starts), to_array(found.node_frailty),
                        to_array(found.node_subtype), to_array(found.node_weight));
}

}  // namespace

void define(py::module_ module) {
  module.def("decode", decode);
  module.def("sample_onsets", sample);
  module.def("draw_subject_effects", subject_effects);
}

}  // namespace netfield::bindings::hidden_markov_module
