// Run-time choice of vector instructions.
//
// A hot loop is written once, as plain C++, inside `vectorized([&] { ... })`. The compiler builds
// one copy of it (and of all that it calls) per instruction set, and the CPU picks among them.
// Setup that is marked [[gnu::noinline]] stays out of those copies, which shortens the build.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <string_view>

#if defined(__x86_64__) && defined(__GNUC__)
#define NETFIELD_X86_DISPATCH 1
#endif

namespace netfield {

enum class Isa { baseline, avx2, avx512 };

inline Isa supported_isa() {
#ifdef NETFIELD_X86_DISPATCH
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
      !__builtin_cpu_supports("bmi2")) {
    return Isa::baseline;
  }
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return wide ? Isa::avx512 : Isa::avx2;
#else
  return Isa::baseline;
#endif
}

// The best that the CPU offers, unless NETFIELD_ISA (baseline or avx2) asks for less.
inline Isa active_isa() {
  static const Isa isa = [] {
    const char* variable = std::getenv("NETFIELD_ISA");
    const std::string_view cap = variable ? variable : "";
    if (cap == "baseline") return Isa::baseline;
    return std::min(supported_isa(), cap == "avx2" ? Isa::avx2 : Isa::avx512);
  }();
  return isa;
}

#ifdef NETFIELD_X86_DISPATCH
#ifdef __clang__
#define NETFIELD_AVX512 target("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi2"), min_vector_width(512)
#else
#define NETFIELD_AVX512 \
  target("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi2,prefer-vector-width=512")
#endif

// Under AddressSanitizer the three share one copy of the body, which builds far faster.
#ifdef __SANITIZE_ADDRESS__
#define NETFIELD_INLINE_ALL noinline
#else
#define NETFIELD_INLINE_ALL flatten, noinline
#endif

namespace detail {

// Each takes the body by value: a local copy cannot alias the arrays that the loop writes.
template <class Body>
__attribute__((NETFIELD_INLINE_ALL)) auto on_baseline(Body body) {
  return body();
}

template <class Body>
__attribute__((NETFIELD_INLINE_ALL, target("avx2,fma,bmi2"))) auto on_avx2(Body body) {
  return body();
}

template <class Body>
__attribute__((NETFIELD_INLINE_ALL, NETFIELD_AVX512)) auto on_avx512(Body body) {
  return body();
}

}  // namespace detail
#endif

// Runs `body`, compiled for the active instruction set, and returns its result.
template <class Body>
auto vectorized(Body body) {
#ifdef NETFIELD_X86_DISPATCH
  switch (active_isa()) {
    case Isa::avx512:
      return detail::on_avx512(body);
    case Isa::avx2:
      return detail::on_avx2(body);
    default:
      return detail::on_baseline(body);
  }
#else
  return body();
#endif
}

}  // namespace netfield
