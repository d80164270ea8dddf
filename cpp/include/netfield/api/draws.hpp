// What the kernels that draw random numbers share. Part of netfield/api.hpp.
#pragma once

#include <cstdint>

#include "netfield/core/poll.hpp"

namespace netfield::api {

struct DrawOptions {
  // Fixes the draws. Python's `rng=k` is the key `numpy.random.PCG64(k).random_raw()`.
  std::uint64_t key = 0;
  Poll poll = never_stop;
};

}  // namespace netfield::api
