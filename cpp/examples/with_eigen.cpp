// Eigen matrices in and out. This program's Eigen may be built for any CPU: the library's never meets it.
#include <iostream>
#include <psidx/eigen.hpp>
#include <psidx/psidx.hpp>
#include <psidx/stochastic.hpp>

int main() {
  const auto data = psidx::StochasticModel::random(4, 12, 2, /*seed=*/1).simulate(5000, /*seed=*/2);
  const Eigen::MatrixXd y = psidx::as_eigen(data.y), z = psidx::as_eigen(data.z);

  psidx::FitOptions options;
  options.nx = 4;
  const psidx::Model model = psidx::fit(psidx::view(y.topRows(4000)), psidx::view(z.topRows(4000)), options);

  // as_eigen does not copy, so its argument must outlive it.
  const psidx::Matrix x = psidx::decode(model, psidx::Decoder::states, psidx::view(y))[0];
  const psidx::Matrix predicted = psidx::predict(model, psidx::view(y));
  Eigen::MatrixXd by_hand = psidx::as_eigen(x).lazyProduct(psidx::as_eigen(model.forward().Cz).transpose());
  by_hand.rowwise() += psidx::as_eigen(model.z_mean()).row(0);

  const double gap = (by_hand - psidx::as_eigen(predicted)).cwiseAbs().maxCoeff();
  std::cout << "Cz x and predict differ by " << gap << '\n';
  return gap < 1e-10 ? 0 : 1;
}
