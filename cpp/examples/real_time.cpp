// Decodes a sample at a time, as in a closed loop, while an electrode drops out for a while.
#include <algorithm>
#include <cmath>
#include <iostream>
#include <psidx/psidx.hpp>
#include <psidx/stochastic.hpp>
#include <vector>

int main() {
  const auto truth = psidx::StochasticModel::random(/*nx=*/4, /*ny=*/12, /*nz=*/1, /*seed=*/1);
  const auto train = truth.simulate(20000, /*seed=*/2), live = truth.simulate(5000, /*seed=*/3);
  psidx::FitOptions options;
  options.nx = 4;
  const psidx::Model model = psidx::fit(train.y, train.z, options);  // or psidx::Model::load(path)

  // All memory is taken here, before the loop.
  psidx::Stream stream(model);
  std::vector<double> sample(model.ny());
  psidx::Matrix estimates(live.y.rows(), model.nz());

  for (psidx::Index k = 0; k < live.y.rows(); ++k) {
    std::copy_n(live.y.data() + k * model.ny(), model.ny(), sample.begin());  // from the amplifier
    if (k >= 1000 && k < 1200) sample[3] = NAN;
    stream.step(sample.data());
    estimates(k, 0) = stream.filtered()(0, 0);  // z(k | k); stream.predicted() is z(k + 1 | k)
  }

  const double score = psidx::r2(live.z, estimates)[0];
  const double offline = psidx::r2(live.z, psidx::filter(model, live.y))[0];
  std::cout << stream.samples() << " steps: R2 " << score << ", and " << offline << " with no drop-out\n";
  return std::abs(score - offline) < 0.02 ? 0 : 1;
}
