// Given models against a dense joint Gaussian and closed forms.
#include "psidx/steps.hpp"
#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;
using Estimator = StochasticModel::Estimator;

TEST(a_given_models_estimators_are_the_conditional_means) {
  const StochasticModel model(known_system(1));
  const Data d = recording(12, 1, 26);
  const JointGaussian joint(known_system(1), Mat(Mat::Identity(3, 3)), d.u);
  for (const Mat& y : {d.y, with_holes(d.y, 27)}) {
    const auto estimate = [&](Estimator e) { return to_mat(model.estimate_z(e, view(y), view(d.u))); };
    for (Estimator smoother : {Estimator::innovation, Estimator::rts, Estimator::two_filter})
      CHECK_CLOSE(estimate(smoother), joint.given(y, 12).rightCols(2), 1e-10);
    for (Index k : {0, 6, 11}) {
      CHECK_CLOSE(estimate(Estimator::predict).row(k), joint.given(y, k).rightCols(2).row(k), 1e-10);
      CHECK_CLOSE(estimate(Estimator::filter).row(k), joint.given(y, k + 1).rightCols(2).row(k), 1e-10);
    }
  }
}

TEST(a_model_from_parameters_smooths_optimally) {
  const auto p = known_system(1);
  StateSpace s;
  s.A = p.A;
  s.B = p.B;
  s.Cy = p.Cy;
  s.Dy = p.Dy;
  s.Cz = p.Cz;
  s.Dz = p.Dz;
  s.Q = p.Q;
  s.R = p.R;
  s.S = p.S;
  const Data d = recording(12, 1, 28);
  const JointGaussian joint(p, steps::solve_riccati(p.A, p.Cy, p.Q, p.R, p.S).P, d.u);
  for (const Mat& y : {d.y, with_holes(d.y, 29)})
    CHECK_CLOSE(smooth(Model::from_parameters(s), view(y), view(d.u)), joint.given(y, 12).rightCols(2),
                1e-10);
  s.R = Matrix(4, 4);
  CHECK_REFUSES(Model::from_parameters(s), "R ");
}

TEST(a_simulation_has_the_stationary_covariances) {
  const auto p = known_system(0);
  const StochasticModel model(p);
  Mat Sx = to_mat(p.Q);
  for (int k = 0; k < 300; ++k) Sx = times(p.A, times_t(Sx, p.A)) + to_mat(p.Q);
  const Mat Sy = times(p.Cy, times_t(Sx, p.Cy)) + to_mat(p.R);
  CHECK_CLOSE(model.covariances().Sx, Sx, 1e-12);
  const Matrix y = model.simulate(10000, 30).y;
  CHECK_CLOSE(Mat(times(In(y).t(), y) / 10000), Sy, 0.1 * Sy.maxCoeff());  // about three standard errors

  const auto [least, greatest] = model.faurre_bounds();
  CHECK(model.in_faurre_set(view(Sx)) && !model.in_faurre_set(view(Mat(2 * to_mat(greatest)))));
  const Mat between = (to_mat(least) + to_mat(greatest)) / 2;
  for (const StochasticModel& same : {model.backward(), model.predictor_form(), model.transform(view(Sx)),
                                      model.with_state_covariance(view(between))})
    CHECK_CLOSE(same.covariances().Sy, Sy, 1e-9);
}

TEST(a_numerical_failure_is_told_apart_from_a_malformed_argument) {
  auto p = known_system(0);
  p.A = to_matrix(Mat(3 * to_mat(p.A)));
  p.R = to_matrix(Mat(Mat::Identity(5, 5)));
  p.R(0, 0) = 0;
  p.S = Matrix(3, 5);
  const StochasticModel model(p);
  const Mat y = recording(12, 0, 34).y;
  CHECK_FAILS_NUMERICALLY(model.covariances(), "spectral radius");
  CHECK_FAILS_NUMERICALLY(model.simulate(2000, 35), "overflows");
  CHECK_FAILS_NUMERICALLY(model.transform(Matrix(3, 3)), "invertible");
  CHECK_FAILS_NUMERICALLY(model.estimate_z(Estimator::two_filter, view(y)), "two-filter smoother");
  try {
    CHECK_FAILS_NUMERICALLY(model.transform(Matrix(2, 3)), "shape");
    CHECK(!"a wrong shape is not a numerical failure");
  } catch (const std::invalid_argument& error) {
    CHECK(std::string(error.what()).find("T has shape") == 0);
  }
}

TEST(the_public_steps_have_their_closed_forms) {
  std::mt19937 random(31);
  const Mat source = noise(40, 4, random);
  const Mat B = times(noise(4, 2, random), noise(2, 3, random));
  const Mat target = times(source, B);
  CHECK_CLOSE(steps::reduced_rank_regression(view(source), view(target), 2), B, 1e-12);
  CHECK_CLOSE(steps::project(view(target), view(source)), target, 1e-12);
  CHECK_CLOSE(steps::hankel(view(source), 2), beside(source.topRows(39), source.bottomRows(39)), 0);
  CHECK_REFUSES(steps::hankel(view(source), 41), "41");
}
