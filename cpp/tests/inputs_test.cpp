
#include "inputs/inputs.hpp"
#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;

namespace {

/// x[k] of x[k+1] = A x[k] + B input[k], by a plain loop.
Mat plain_states(In A, In B, const Mat& input, const Mat& x0) {
  Mat x(input.rows(), A.rows);
  x.row(0) = x0;
  for (Index k = 0; k + 1 < x.rows(); ++k) x.row(k + 1) = times_t(x.row(k), A) + times_t(input.row(k), B);
  return x;
}

Mat centred(const Mat& samples, const Matrix& mean) { return samples.rowwise() - to_mat(mean).row(0); }

}  // namespace

TEST(a_simulation_is_the_plain_recursion) {
  const Model& model = fitted(2);
  const StateSpace& s = model.forward();
  const Data d = recording(500, 2, 7);
  const Mat u = centred(d.u, model.u_mean());
  const Mat x = plain_states(s.A, s.B, u, Mat::Zero(1, model.nx()));
  SimulateOptions options;
  options.outputs = Outputs::z;
  options.execution.chunk_rows = 60;
  CHECK_CLOSE(centred(to_mat(simulate(model, d.inputs(), options)[0]), model.z_mean()),
              Mat(times_t(x, s.Cz) + times_t(u, s.Dz)), 1e-10);
}

TEST(the_exported_filter_gives_the_filters_estimates) {
  const Model& model = fitted(2);
  const LinearSystem s = filter_system(model);
  const Data d = recording(200, 2, 8);
  const Mat input = beside(centred(d.y, model.y_mean()), centred(d.u, model.u_mean()));
  const Mat x = plain_states(s.A, s.B, input, Mat::Zero(1, model.nx()));
  CHECK_CLOSE(Mat(times_t(x, s.C) + times_t(input, s.D)),
              centred(plain_decode(model, Decoder::filter, d.y, d.u), model.z_mean()), 1e-10);
}

TEST(the_modal_form_keeps_the_response_and_its_pass_gives_the_gram_matrix_through_chunks) {
  const StochasticModel::Parameters p = known_system(2);
  const Data d = recording(400, 2, 9);
  const ModalSystem modal = modal_form(p.A, p.B, p.Cy, p.Dy, Vec::Ones(3), 0.999);
  CHECK_CLOSE(times_t(plain_states(modal.A, modal.B, d.u, Mat::Zero(1, 4)), modal.C),
              times_t(plain_states(p.A, p.B, d.u, Mat::Zero(1, 3)), p.Cy), 1e-10);

  const Recording all{view(d.y), {}, d.inputs()};
  OutputErrorRequest pass;
  pass.system = modal;
  pass.x0 = (Mat(1, 4) << 1, -2, 0, 3).finished();
  pass.reading.layout = Layout(slices_of(all.y), 37, 0);
  pass.reading.y_channels = range(0, 5);
  pass.reading.u_channels = range(0, 2);
  pass.reading.centre = Vec::Zero(7);
  const OutputErrorSums sums = sum_output_errors(Runner(all, {}), pass);
  Mat products = Mat::Zero(7, pass.features());
  for (const Mat& part : sums.products) products += part;

  const Sensitivities s = sensitivities_of(modal);
  const Mat features = beside(plain_states(s.A, s.B, d.u, beside(Mat(Mat::Zero(1, 12)), pass.x0)), d.u);
  const Mat errors = d.y - times_t(features.rightCols(6), beside(modal.C, modal.D));
  CHECK_CLOSE(gram_of_features(modal, products.topRows(2), sums.edges), times(features.transpose(), features),
              1e-7);
  CHECK_CLOSE(Mat(products.bottomRows(5)), times(errors.transpose(), features), 1e-9);
}

TEST(a_fit_for_simulation_with_an_input_path_is_stable_and_has_the_states_asked_for) {
  const Data d = recording(1500, 2, 10);
  FitOptions options = small_fit();
  options.nx = 2;
  options.n1 = 1;
  options.n_pre = 3;
  options.n3 = 1;
  options.focus = Focus::simulation;
  const Model model = fit(view(d.y), view(d.z), options, d.inputs());
  CHECK(model.nx() == 3);
  CHECK(model.report().radius_A < 1);
  CHECK(score(view(d.z), filter(model, view(d.y), view(d.u))) > 0.5);
}
