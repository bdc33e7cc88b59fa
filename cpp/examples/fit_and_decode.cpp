// Fits a simulated recording, and scores the three decoders on samples that the fit has not seen.
#include <iostream>
#include <psidx/psidx.hpp>
#include <psidx/stochastic.hpp>

int main() {
  const auto truth = psidx::StochasticModel::random(/*nx=*/4, /*ny=*/12, /*nz=*/1, /*seed=*/1);
  const auto train = truth.simulate(20000, /*seed=*/2), test = truth.simulate(5000, /*seed=*/3);

  psidx::FitOptions options;
  options.nx = 4;
  const psidx::Model model = psidx::fit(train.y, train.z, options);
  std::cout << model.report().summary() << "\nkernels        " << psidx::instruction_set() << "\n\n";

  using Estimator = psidx::StochasticModel::Estimator;
  bool near_optimal = true;
  const auto show = [&](const char* name, const psidx::Matrix& estimate, Estimator optimal) {
    const double score = psidx::r2(test.z, estimate)[0];
    const double best = psidx::r2(test.z, truth.estimate_z(optimal, test.y))[0];
    std::cout << name << " R2 " << score << ", and the true model's " << best << '\n';
    near_optimal = near_optimal && score > best - 0.02;
  };
  show("predict", psidx::predict(model, test.y), Estimator::predict);
  show("filter ", psidx::filter(model, test.y), Estimator::filter);
  show("smooth ", psidx::smooth(model, test.y), Estimator::innovation);
  return near_optimal ? 0 : 1;
}
