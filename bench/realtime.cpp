// The time of one Stream::step at 96 channels and 16 states. Each step is timed alone, clock included.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <psidx/psidx.hpp>
#include <psidx/stochastic.hpp>
#include <random>
#include <stdexcept>

namespace {

using psidx::Index;
constexpr Index kChannels = 96, kStates = 16, kRows = 2000, kWarmUp = 2000, kSteps = 100000;

/// Prints a row of the table, and returns the median in microseconds.
template <class Step>
double time_steps(const char* name, Step step) {
  using Clock = std::chrono::steady_clock;
  std::vector<double> times(kWarmUp + kSteps);
  for (Index k = 0; k < kWarmUp + kSteps; ++k) {
    const auto start = Clock::now();
    step(k % kRows);
    times[k] = std::chrono::duration<double, std::micro>(Clock::now() - start).count();
  }
  std::sort(times.begin() + kWarmUp, times.end());
  const double median = times[kWarmUp + kSteps / 2];
  std::printf("%-32s %8.2f %8.2f\n", name, median, times[kWarmUp + kSteps * 999 / 1000]);
  return median;
}

}  // namespace

int main() {
  const auto truth = psidx::StochasticModel::random(kStates, kChannels, 4, 1);
  const auto train = truth.simulate(30000, 2);
  psidx::FitOptions options;
  options.nx = kStates, options.n1 = 8, options.horizon = 5;
  const psidx::Model model = psidx::fit(train.y, train.z, options);

  const auto time_with = [&](const char* name, auto missing) {
    psidx::Matrix y = truth.simulate(kRows, 3).y;
    for (Index k = 0; k < kRows; ++k)
      for (Index j = 0; j < kChannels; ++j)
        if (missing(j)) y(k, j) = NAN;
    psidx::Stream stream(model);
    return time_steps(name, [&](Index k) { stream.step(&y(k, 0)); });
  };
  std::mt19937 random(4);
  std::printf("%td channels, %td states, %s kernels, %td steps\n", kChannels, kStates,
              psidx::instruction_set().c_str(), kSteps);
  std::printf("%-32s %8s %8s\n", "microseconds", "median", "99.9%");
  const double median = time_with("complete samples", [](Index) { return false; });
  time_with("one channel always missing", [](Index j) { return j == 7; });
  time_with("5% of cells missing at random", [&](Index) { return random() % 20 == 0; });
  psidx::Matrix side = train.z;
  std::transform(side.data(), side.data() + side.rows() * side.cols(), side.data(),
                 [](double z) { return std::tanh(3 * z); });
  const psidx::Model nonlinear = psidx::tune(train.y.view().slice(0, 12000), side.view().slice(0, 12000));
  if (nonlinear.report().nonlinear.empty()) throw std::logic_error("the tuned model stayed linear");
  for (Index lag : {0, 3}) {
    psidx::Stream stream(nonlinear, {false, {}, lag});
    time_steps(lag ? "nonlinear, with a lag of 3" : "nonlinear",
               [&](Index k) { stream.step(train.y.data() + k * kChannels); });
  }
  time_steps("the clock alone", [](Index) {});
  std::printf("The target for complete samples, a median under 2, is %s.\n", median < 2 ? "met" : "MISSED");
}
