// The eigenvalues of A, and their block jackknife: A is identified again without each block of the recording,
// and each eigenvalue is matched with its nearest. For b blocks, the half-width of a modulus or an angle is
// t sqrt(b - 1) times its standard deviation over those replicas.
#include <utility>

#include "fit/fit.hpp"
#include "model/decode.hpp"
#include "uncertainty/uncertainty.hpp"

namespace psidx {
namespace {

constexpr double kPi = 3.141592653589793;
constexpr Index kBlocks = 20;
/// The 97.5% point of Student's t with kBlocks - 1 degrees of freedom.
constexpr double kStudent = 2.093;
/// Far above what rounding moves an eigenvalue by, and far below what other data do.
constexpr double kSameEigenvalue = 1e-5;

/// A tuned model's A also has the poles of its filters, which say nothing of the system.
Model with_dynamics(const Model& model) { return model.data().kind == Kind::tuned ? model.psid() : model; }

double time_constant(double modulus, double dt) { return modulus == 1 ? HUGE_VAL : -dt / std::log(modulus); }

/// A plain model's A is block triangular, so each stage has its own eigenvalues: z's come first. A stable
/// model's are put in the order of their partners among those.
Eigenvalues by_stage(const Model& model) {
  const Mat A = to_mat(model.psid().data().forward.A);
  const Index n1 = model.report().n1;
  Eigenvalues plain = eigenvalues(A.topLeftCorner(n1, n1));
  for (const auto& value : eigenvalues(A.bottomRightCorner(A.rows() - n1, A.rows() - n1)))
    plain.push_back(value);
  if (model.data().kind != Kind::stable) return plain;

  const Eigenvalues own = eigenvalues(model.data().forward.A);
  Eigenvalues ordered;
  for (Index i : closest_pairing(own, plain)) ordered.push_back(own[i]);
  return ordered;
}

/// Those that gave this model, as far as A depends on them.
FitOptions options_of(const Model& model) {
  const Report& report = model.report();
  FitOptions options;
  options.nx = report.nx - report.n3;
  options.n3 = report.n3;
  if (report.n_pre > 0) options.n_pre = report.n_pre;
  if (report.refined) options.focus = Focus::simulation;
  options.n1 = report.refined ? model.data().sums->n1 : report.n1;
  options.horizon = report.horizon;
  options.z_horizon = report.z_horizon;
  options.ridge = report.ridge;
  options.standardize = model.data().sums->standardized;
  options.stable = report.stable;
  options.repair = !report.repairs.empty();
  options.backward = Backward::none;
  options.feedthrough = !as_eigen(model.psid().data().forward.Dy).isZero(0);
  options.initial_state = model.data().forward_P0.size() ? InitialState::estimated : InitialState::zero;
  options.remove_y_mean = !as_eigen(model.y_mean()).isZero(0);
  options.remove_z_mean = model.nz() == 0 || !as_eigen(model.z_mean()).isZero(0);
  options.remove_u_mean = !as_eigen(model.u_mean()).isZero(0);
  return options;
}

std::complex<double> nearest(const Eigenvalues& among, std::complex<double> value) {
  return *std::min_element(among.begin(), among.end(), [&](const auto& a, const auto& b) {
    return std::norm(a - value) < std::norm(b - value);
  });
}

Eigenvalues refitted(Fit fit) {
  fit = fitted(std::move(fit), Goal::dynamics);
  const Model plain = validated(assemble(fit));
  return eigenvalues((fit.options.stable ? stabilised(fit, plain) : plain).data().forward.A);
}

/// With the repairs that the model had.
Fit training_data_of(const Model& model, const Runner& run) {
  const Recording& recording = run.recording();
  if (model.data().kind == Kind::given)
    refuse("this model's parameters were given, so its modes have no sampling error");
  if (!model.data().sums) refuse_without_sums("an interval for a mode");
  require_recording(recording);
  require_channels(model, channels_of(recording.y), channels_of(recording.u), recording.y.trials[0].samples);
  if (channels_of(recording.z) != model.nz())
    refuse("the intervals need the training data, whose z has ", counted(model.nz(), "channel"), ", not ",
           channels_of(recording.z));
  if (const Index samples = samples_in(slices_of(recording.y)); samples != model.report().samples)
    refuse("the intervals need the training data, which have ", counted(model.report().samples, "sample"),
           ", not ", samples);
  Fit all(run, options_of(model));
  sum_windows(all);
  const Eigenvalues again = refitted(all);
  for (const std::complex<double>& value : eigenvalues(model.data().forward.A))
    if (!(std::abs(nearest(again, value) - value) < kSameEigenvalue))
      refuse(
          "the intervals need the training data and a plain fit, but fitting these data gives other modes");
  return all;
}

std::vector<Eigenvalues> replicas_of(Training all) {
  const Runner run = std::exchange(all.run, all.run.quiet());
  const auto blocks = std::make_shared<Folds>(slices_of(run.recording().y), kBlocks);
  Progress progress(run.execution(), "jackknife", kBlocks);
  std::vector<Eigenvalues> replicas;
  for (Index block = 0; block < kBlocks; ++block) {
    try {
      replicas.push_back(refitted(all.without(blocks, block)));
    } catch (const std::invalid_argument& error) {
      refuse("the intervals need a fit without each of ", kBlocks, " blocks, and without one of them ",
             error.what());
    }
    progress.advance();
  }
  return replicas;
}

double half_width(const Vec& replicas) {
  return kStudent * std::sqrt(double(kBlocks - 1) * (replicas.array() - replicas.mean()).square().mean());
}

void add_intervals(Mode& mode, const std::vector<Eigenvalues>& replicas, double dt) {
  const std::complex<double> value = mode.eigenvalue;
  Vec moduli(kBlocks);
  Vec angles(kBlocks);
  for (Index block = 0; block < kBlocks; ++block) {
    const std::complex<double> partner = nearest(replicas[block], value);
    moduli[block] = std::abs(partner);
    angles[block] = std::arg(partner * std::conj(value));
  }
  const double least = std::max(0.0, std::abs(value) - half_width(moduli));
  const double greatest = std::abs(value) + half_width(moduli);
  const double spread = half_width(angles) / (2 * kPi * dt);
  mode.modulus_interval = {least, greatest};
  mode.frequency_interval = {std::max(0.0, mode.frequency - spread),
                             std::min(0.5 / dt, mode.frequency + spread)};
  mode.time_constant_interval = {time_constant(std::min(least, 1.0), dt),
                                 time_constant(std::min(greatest, 1.0), dt)};
}

}  // namespace

std::vector<Mode> modes(const Model& of) {
  const Model model = with_dynamics(of);
  if (!model.data().plant_refusal.empty()) refuse(model.data().plant_refusal);
  const double dt = of.dt().value_or(1);
  std::vector<Mode> all;
  for (const std::complex<double>& value : by_stage(model)) {
    Mode& mode = all.emplace_back();
    mode.eigenvalue = value;
    mode.frequency = std::abs(std::arg(value)) / (2 * kPi * dt);
    mode.time_constant = time_constant(std::abs(value), dt);
    mode.of_z = size_of(all) <= model.report().n1;
  }
  const auto rank = [](const Mode& m) {
    return std::tuple(m.of_z, std::abs(m.eigenvalue), m.eigenvalue.imag());
  };
  std::sort(all.begin(), all.end(), [&](const Mode& a, const Mode& b) { return rank(a) > rank(b); });
  return all;
}

std::vector<Mode> modes(const Model& of, const Runner& run) {
  const Model model = with_dynamics(of);

  const std::vector<Eigenvalues> replicas = replicas_of(training_data_of(model, run));
  std::vector<Mode> all = modes(of);
  for (Mode& mode : all) add_intervals(mode, replicas, of.dt().value_or(1));
  return all;
}

std::vector<Mode> modes(const Model& model, const Signal& y, const Signal& z, const Signal& u,
                        const Execution& execution) {
  return modes(model, Runner({y, z, u}, execution));
}

}  // namespace psidx
