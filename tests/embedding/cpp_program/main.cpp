// Prints the exact law of two coupled sites, and a decoded path.
#include <cstdio>
#include <netfield/api.hpp>

int main() {
  const double field[] = {-1.0, 0.5}, coupling[] = {0.0, 0.8, 0.8, 0.0};
  double law[4];
  netfield::api::enumerate_states(2, field, coupling, law);
  for (const double probability : law) std::printf("%.15f ", probability);

  const double observed[] = {1, 0, 0, 1, 1}, hazard[] = {0.2, 0.2, 0.2, 0.2, 0.2};
  std::uint8_t path[5];
  netfield::api::viterbi(1, 5, observed, hazard, 0.1, 0.1, path);
  for (const int state : path) std::printf("%d ", state);
}
