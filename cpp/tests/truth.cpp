#include "truth.hpp"

#include <cmath>

#include "linalg/decompose.hpp"
#include "model/model.hpp"

namespace psidx::test {
namespace {

Mat centred(const Mat& values, In mean) {
  Mat out = values;
  for (Index k = 0; k < out.rows(); ++k)
    for (Index j = 0; j < out.cols(); ++j) out(k, j) -= mean(0, j);
  return out;
}

Mat uncentred(const Mat& values, In mean) { return centred(values, Mat(-to_mat(mean))); }

/// One direction's recursions, on centred signals.
struct Run {
  Mat x, lambda, predicted, filtered, predicted_y, last_x;

  Run(const StateSpace& s, const Mat& y, const Mat& u, const Mat& start = {})
      : x(Mat::Zero(y.rows(), s.A.rows())), lambda(x) {
    if (start.size()) x.row(0) = start;
    const Mat F = to_mat(s.A) - times(s.K, s.Cy);
    const Mat direct = y - times_t(u, s.Dy);
    const Mat drive = times_t(direct, s.K) + times_t(u, s.B);
    for (Index k = 0; k + 1 < y.rows(); ++k) x.row(k + 1) = times_t(x.row(k), F) + drive.row(k);
    if (y.rows() > 0) last_x = times_t(x.bottomRows(1), F) + drive.bottomRows(1);
    const Mat e = direct - times_t(x, s.Cy);
    const Mat weighted_e = times(e, solve(s.Se, s.Cy));
    for (Index k = y.rows() - 1; k > 0; --k) lambda.row(k - 1) = times(lambda.row(k), F) + weighted_e.row(k);
    predicted = times_t(x, s.Cz) + times_t(u, s.Dz);
    filtered = predicted + times_t(e, s.CzKf);
    predicted_y = y - e;
  }
};

}  // namespace

Mat times(In a, In b) {
  Mat out = Mat::Zero(a.rows, b.cols);
  double* cell = out.data();
  for (Index i = 0; i < a.rows; ++i)
    for (Index j = 0; j < b.cols; ++j, ++cell)
      for (Index k = 0; k < a.cols; ++k) *cell += a(i, k) * b(k, j);
  return out;
}

Mat times_t(In a, In b) { return times(a, b.t()); }

Mat reversed(In a) { return to_mat(a).colwise().reverse(); }

StochasticModel::Parameters known_system(Index nu) {
  std::mt19937 random(1);
  // Uniform draws from the engine itself are the same in every standard library.
  const auto draw = [&](Index rows, Index cols) {
    Matrix out(rows, cols);
    for (Index i = 0; i < rows * cols; ++i) out.data()[i] = double(random()) / 2147483648.0 - 1;
    return out;
  };
  const double A[] = {0.8, 0.4, 0, -0.4, 0.8, 0, 0, 0, -0.6};
  const Matrix mixing = draw(8, 8);
  const Mat noises = 0.3 * times_t(mixing, mixing) + 0.3 * Mat::Identity(8, 8);
  StochasticModel::Parameters p;
  p.A = Matrix(View(A, 3, 3));
  p.Cy = draw(5, 3);
  p.Cz = draw(2, 3);
  p.Q = to_matrix(noises.topLeftCorner(3, 3));
  p.S = to_matrix(noises.topRightCorner(3, 5));
  p.R = to_matrix(noises.bottomRightCorner(5, 5));
  p.Rz = to_matrix(Mat(0.1 * Mat::Identity(2, 2)));
  p.Sxz = Matrix(3, 2);
  p.Syz = Matrix(5, 2);
  p.B = draw(3, nu);
  p.Dy = draw(5, nu);
  p.Dz = draw(2, nu);
  return p;
}

Data recording(Index samples, Index nu, unsigned seed) {
  std::mt19937 random(seed);
  const Mat u = noise(samples, nu, random);
  const auto drawn = StochasticModel(known_system(nu)).simulate(samples, seed, nu ? view(u) : View());
  return {to_mat(drawn.y).array() + 3, to_mat(drawn.z).array() - 2, u};
}

FitOptions small_fit() {
  FitOptions options;
  options.nx = 3;
  options.horizon = 5;
  return options;
}

const Model& fitted(Index nu) {
  const auto learn = [](Index inputs) {
    const Data d = recording(1000, inputs, 2);
    return fit(view(d.y), view(d.z), small_fit(), d.inputs());
  };
  static const Model models[] = {learn(0), learn(1), learn(2)};
  return models[nu];
}

Mat with_holes(Mat y, unsigned seed) {
  std::mt19937 random(seed);
  for (Index i = 0; i < y.size(); ++i)
    if (random() % 10 == 0) y.data()[i] = NAN;
  y(0, 1) = y(y.rows() - 1, 0) = NAN;
  y.middleRows(y.rows() / 2, 3).setConstant(NAN);
  return y;
}

Mat plain_decode(const Model& model, Decoder decoder, const Mat& raw_y, const Mat& raw_u) {
  const Mat y = centred(raw_y, model.y_mean());
  const Mat u = centred(raw_u, model.u_mean());
  const Run f(model.forward(), y, u);
  if (decoder == Decoder::states) return f.x;
  if (decoder == Decoder::predict_y) return uncentred(f.predicted_y, model.y_mean());
  if (decoder == Decoder::predict) return uncentred(f.predicted, model.z_mean());
  Mat z = f.filtered;
  if (decoder == Decoder::smooth) z += times_t(f.lambda, model.data().M);
  if (decoder != Decoder::filter && model.backward()) {
    const Mat& on_end = model.data().backward_start;
    const bool starts = decoder == Decoder::smooth && on_end.size() && y.rows() > 0;
    const Run b(*model.backward(), reversed(y), reversed(u),
                starts ? times_t(beside(f.last_x, beside(y, u).bottomRows(1)), on_end) : Mat());
    Mat phi = Mat::Ones(y.rows(), 1);
    for (const Mat& part : {y, u, f.x, f.lambda, reversed(b.x), reversed(b.lambda)}) phi = beside(phi, part);
    z += decoder == Decoder::smooth ? times_t(phi, model.data().W) : reversed(b.filtered);
  }
  return uncentred(z, model.z_mean());
}

JointGaussian::JointGaussian(const StochasticModel::Parameters& p, In P0, const Mat& u) {
  const Mat C = above(p.Cy, p.Cz);
  const Mat D = above(p.Dy, p.Dz);
  const Mat cross = beside(p.S, p.Sxz);
  const Mat R = above(beside(p.R, p.Syz), beside(In(p.Syz).t(), p.Rz));
  const Index n = u.rows();
  const Index d = C.rows();
  mean_.resize(n, d);
  covariance_.resize(n * d, n * d);
  Mat x = Mat::Zero(1, p.A.rows());
  Mat P = to_mat(P0);
  for (Index k = 0; k < n; ++k) {
    mean_.row(k) = times_t(x, C) + times_t(u.row(k), D);
    covariance_.block(k * d, k * d, d, d) = times(C, times_t(P, C)) + R;
    Mat G = times(p.A, times_t(P, C)) + cross;  // cov(x[later], outputs[k])
    for (Index later = k + 1; later < n; ++later) {
      const Mat block = times(C, G);
      covariance_.block(later * d, k * d, d, d) = block;
      covariance_.block(k * d, later * d, d, d) = block.transpose();
      G = times(p.A, G);
    }
    x = times_t(x, p.A) + times_t(u.row(k), p.B);
    P = times(p.A, times_t(P, p.A)) + to_mat(p.Q);
  }
}

Mat JointGaussian::given(const Mat& y, Index rows) const {
  Indices seen;
  std::vector<double> deviation;
  for (Index k = 0; k < rows; ++k)
    for (Index j = 0; j < y.cols(); ++j)
      if (!std::isnan(y(k, j))) {
        seen.push_back(k * mean_.cols() + j);
        deviation.push_back(y(k, j) - mean_(k, j));
      }
  if (seen.empty()) return mean_;
  const Mat weights = solve(pick(covariance_, seen, seen), View(deviation.data(), size_of(seen), 1));
  const Mat shift = times(pick_cols(covariance_, seen), weights);
  return mean_ + to_mat(View(shift.data(), mean_.rows(), mean_.cols()));
}

Mat expected_decode(const Model& model, Decoder decoder, const Mat& y, const Mat& u) {
  const StateSpace& s = model.forward();
  const Index nx = model.nx();
  const Index ny = model.ny();
  const Matrix S = to_matrix(times(s.K, s.Se));
  const JointGaussian joint({s.A, s.Cy, Matrix(0, nx), to_matrix(times_t(S, s.K)), s.Se, S, Matrix(),
                             Matrix(nx, 0), Matrix(ny, 0), s.B, s.Dy, Matrix(0, model.nu())},
                            Matrix(nx, nx), centred(u, model.u_mean()));
  const auto seeing = [&](Index rows) {
    return plain_decode(model, decoder,
                        uncentred(joint.given(centred(y, model.y_mean()), rows), model.y_mean()), u);
  };
  Mat out = seeing(y.rows());
  if (decoder == Decoder::smooth || decoder == Decoder::forward_backward) return out;
  for (Index k = 0; k < y.rows(); ++k) out.row(k) = seeing(k + (decoder == Decoder::filter)).row(k);
  return out;
}

double score(In z, In estimate) {
  double sum = 0;
  for (Index j = 0; j < z.cols; ++j) {
    double mean = 0;
    double scatter = 0;
    double error = 0;
    for (Index k = 0; k < z.rows; ++k) mean += z(k, j) / double(z.rows);
    for (Index k = 0; k < z.rows; ++k) {
      scatter += std::pow(z(k, j) - mean, 2);
      error += std::pow(z(k, j) - estimate(k, j), 2);
    }
    sum += 1 - error / scatter;
  }
  return sum / double(z.cols);
}

}  // namespace psidx::test
