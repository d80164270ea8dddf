// One vector register of doubles, for formulas that compilers do not vectorize well as loops.
#pragma once

#include "netfield/math.hpp"
#include "netfield/simd.hpp"

namespace netfield {

template <Index width>
struct Register {
  typedef double Doubles __attribute__((vector_size(8 * width)));
  typedef unsigned long long Bits __attribute__((vector_size(8 * width)));
};

template <Index width>
struct alignas(8 * width) LanesOf {
  using Vector = typename Register<width>::Doubles;
  Vector value;

  LanesOf() = default;
  LanesOf(double all) : value(all - Vector{}) {}  // implicit, so that formulas can mix in numbers
  LanesOf(const Vector& vector) : value(vector) {}
  // Spelled out, because GCC copies a struct in 16-byte pieces, which stalls the next wide load.
  LanesOf(const LanesOf& other) : value(other.value) {}
  void operator=(const LanesOf& other) { value = other.value; }

  double& operator[](Index l) { return reinterpret_cast<double*>(this)[l]; }
  double operator[](Index l) const { return value[l]; }

  // 1 where the sign bit is set, and 0 elsewhere.
  LanesOf negative() const {
    using Bits = typename Register<width>::Bits;
    return reinterpret_cast<Vector>(-(reinterpret_cast<Bits>(value) >> 63) & 0x3ff0000000000000);
  }

  friend LanesOf operator+(const LanesOf& a, const LanesOf& b) { return a.value + b.value; }
  friend LanesOf operator-(const LanesOf& a, const LanesOf& b) { return a.value - b.value; }
  friend LanesOf operator*(const LanesOf& a, const LanesOf& b) { return a.value * b.value; }
  friend LanesOf operator/(const LanesOf& a, const LanesOf& b) { return a.value / b.value; }
  void operator+=(const LanesOf& other) { value += other.value; }
  void operator*=(const LanesOf& other) { value *= other.value; }
};

// Calls body.template operator()<width>() with the number of doubles in a register.
template <class Body>
void with_register_width(Body body) {
  switch (active_isa()) {
    case Isa::avx512:
      return body.template operator()<8>();
    case Isa::avx2:
      return body.template operator()<4>();
    default:
      return body.template operator()<2>();
  }
}

}  // namespace netfield
