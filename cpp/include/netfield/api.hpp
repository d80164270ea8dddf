// The kernels for C++ and Cython programs. Include this header. What the headers below declare in
// netfield::api is public, as are netfield::Index, Blas and Poll; all else is not.
//
// Matrices are dense and row-major unless they say otherwise. The caller owns all that it passes,
// and vouches for its lengths and for finite values. Every function may be called from any thread,
// and throws a std::exception on failure.
//
// A long call runs its `poll`, a std::function<void()>, many times a second, on the calling thread.
// To stop the call, throw from the poll: the exception passes through, and nothing leaks.
#pragma once

#include "netfield/api/glasso.hpp"
#include "netfield/api/graphs.hpp"
#include "netfield/api/lasso.hpp"
#include "netfield/api/onsets.hpp"
#include "netfield/api/panel.hpp"
#include "netfield/api/sampling.hpp"
