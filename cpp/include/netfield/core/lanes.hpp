// One vector register of doubles, for formulas that compilers do not vectorize well as loops.
#pragma once

#include "netfield/core/math.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

template <Index width>
struct Register {
  typedef double Doubles __attribute__((vector_size(8 * width)));
  typedef double Unaligned __attribute__((vector_size(8 * width), aligned(8)));
  typedef unsigned long long Bits __attribute__((vector_size(8 * width)));
};

template <Index width>
struct alignas(8 * width) LanesOf {
  using Vector = typename Register<width>::Doubles;
  using Bits = typename Register<width>::Bits;
  static constexpr Index size = width;
  Vector value;

  LanesOf() = default;
  // Implicit, so that formulas can mix in numbers. From a list, GCC would fill the lanes one by
  // one.
  LanesOf(double all) : value(Vector{} + all) {}
  LanesOf(const Vector& vector) : value(vector) {}
  // Spelled out, because GCC copies a struct in 16-byte pieces, which stalls the next wide load.
  LanesOf(const LanesOf& other) : value(other.value) {}
  void operator=(const LanesOf& other) { value = other.value; }

  static LanesOf load(const double* from) {
    const Vector loaded = *reinterpret_cast<const typename Register<width>::Unaligned*>(from);
    return loaded;
  }
  void store(double* to) const {
    *reinterpret_cast<typename Register<width>::Unaligned*>(to) = value;
  }

  double& operator[](Index l) { return reinterpret_cast<double*>(this)[l]; }
  double operator[](Index l) const { return value[l]; }

  double sum() const {
    if constexpr (width == 2) {
      return value[0] + value[1];
    } else if constexpr (width == 4) {
      return (value[0] + value[2]) + (value[1] + value[3]);
    } else {
      using Half = typename Register<4>::Doubles;  // by lists, as GCC 11 cannot shuffle to a half
      const Half low = {value[0], value[1], value[2], value[3]};
      const Half high = {value[4], value[5], value[6], value[7]};
      return LanesOf<4>(low + high).sum();
    }
  }

  // The sums of `width` registers, one in each lane.
  static LanesOf sums(const LanesOf* rows) {
    LanesOf result = 0.0;
    if constexpr (width == 4) {
      const Vector a = rows[0].value, b = rows[1].value, c = rows[2].value, d = rows[3].value;
      const Vector ab = Vector{a[0], b[0], a[2], b[2]} + Vector{a[1], b[1], a[3], b[3]};
      const Vector cd = Vector{c[0], d[0], c[2], d[2]} + Vector{c[1], d[1], c[3], d[3]};
      result = Vector{ab[0], ab[1], cd[0], cd[1]} + Vector{ab[2], ab[3], cd[2], cd[3]};
    } else {
      for (Index l = 0; l < width; ++l) result[l] = rows[l].sum();
    }
    return result;
  }

  // Applies a function that has no branches, such as `vexp`.
  template <double function(double)>
  LanesOf each() const {
    double result[width];
    store(result);
#pragma omp simd
    for (Index l = 0; l < width; ++l) result[l] = function(result[l]);
    return load(result);
  }

  // 1 where the sign bit is set, and 0 elsewhere.
  LanesOf negative() const {
    return reinterpret_cast<Vector>(-(reinterpret_cast<Bits>(value) >> 63) & 0x3ff0000000000000);
  }

  friend LanesOf operator+(const LanesOf& a, const LanesOf& b) { return a.value + b.value; }
  friend LanesOf operator-(const LanesOf& a, const LanesOf& b) { return a.value - b.value; }
  friend LanesOf operator*(const LanesOf& a, const LanesOf& b) { return a.value * b.value; }
  friend LanesOf operator*(double a, const LanesOf& b) { return b.value * a; }
  friend LanesOf operator*(const LanesOf& a, double b) { return a.value * b; }
  friend LanesOf operator/(const LanesOf& a, const LanesOf& b) { return a.value / b.value; }
  void operator+=(const LanesOf& other) { value += other.value; }
  void operator*=(const LanesOf& other) { value *= other.value; }
};

// A choice between finite numbers is a product with 1 or 0, which is exact and has no branch.
template <class Lanes>
Lanes less(const Lanes& a, const Lanes& b) {
  return (a - b).negative();
}

template <class Lanes>
Lanes blend(const Lanes& chosen, const Lanes& a, const Lanes& b) {
  return chosen * a + (b - chosen * b);
}

template <class Lanes>
Lanes larger(const Lanes& a, const Lanes& b) {
  return blend(less(a, b), b, a);
}

// As `vectorized`, for a body `[&]<class Lanes> { ... }` that works on whole registers.
template <class Body>
void vectorized_lanes(Body body) {
  const auto narrow = [body] { body.template operator()<LanesOf<2>>(); };
#ifdef NETFIELD_X86_DISPATCH
  switch (active_isa()) {
    case Isa::avx512:
      return detail::on_avx512([body] { body.template operator()<LanesOf<8>>(); });
    case Isa::avx2:
      return detail::on_avx2([body] { body.template operator()<LanesOf<4>>(); });
    default:
      return detail::on_baseline(narrow);
  }
#else
  narrow();
#endif
}

}  // namespace netfield
