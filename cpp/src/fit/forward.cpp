#include "fit/forward.hpp"

#include <cmath>

#include "base/errors.hpp"
#include "linalg/lyapunov.hpp"

namespace psidx {
namespace {

/// For y with no noise: a ridge that only keeps the factor regular, and the least noise that leaves the
/// time-varying filter enough digits.
constexpr double kLeastRidge = 1e-22, kFaintNoise = 1e-9;

/// Adds what white noise of this share of y's variance would to a pass's features. Without it, read-outs
/// would lean on states and innovations that hold nothing but rounding error.
void add_white_noise(Features& features, const Pass& pass, double share) {
  const Mat noise = (share * pass.forward.model->y_variance).asDiagonal();
  Index at = 0;
  const auto through = [&](const Mat& transition, In gain) {
    const Mat drive = sandwich(gain, noise);
    features.add_noise(at, solve_lyapunov(transition, drive).value_or(drive));
    at += gain.rows;
  };
  for (const Recursion* r : {pass.forward.model.get(), pass.backward.model.get()}) {
    if (r) through(r->F, r->K);
    if (r && pass.adjoints) through(r->Ft, r->evidence.topRows(r->ny).transpose());
  }
  features.add_noise(at, noise);
}

}  // namespace

Vec Setting::weights(const Vec& spreads) const {
  return options.standardize ? Vec(spreads.cwiseInverse()) : Vec(Vec::Ones(spreads.size()));
}

Identifier Setting::identifier(const Projection& projection, Index spare_values) const {
  return {projection, screened.shape, weights(screened.spread.head(screened.shape.ny)),
          weights(pick_rows(z_spreads(), screened.z_future)), spare_values};
}

Basis::Basis(Factored factored, const Setting& setting)
    : asked_ridge(setting.options.ridge),
      forward(std::move(factored)),
      identifier(setting.identifier(forward.projection, setting.spare)) {}

Forward::Forward(const Setting& setting, std::shared_ptr<Projector> projector, std::shared_ptr<Basis> basis,
                 double noise)
    : assumed_noise(noise),
      dynamics(with_gain(basis->identifier.identify(setting.options.nx, setting.n1), setting.screened,
                         "model", noise)),
      modes(eigenvalues(dynamics.system.A)),
      setting_(&setting),
      projector_(std::move(projector)),
      basis_(std::move(basis)) {
  start_tracks();
}

void Forward::start_tracks() {
  pass = projector_->pass();
  pass.forward = dynamics.track();
  if (setting_->screened.y_holes > 0 && !pass.filler.model) pass.filler = pass.forward;
  features_.reset();
}

Forward Forward::refilled() const {
  const Setting& s = *setting_;
  Pass filling = s.screened.pass;
  filling.weights.head(filling.ny()).setOnes();
  filling.filler = dynamics.track(), filling.covariance = true;
  Summary sums = complete(s.runner, filling);
  filling.covariance = false;
  const auto projector = std::make_shared<Projector>(s.screened, s.runner, s.options, filling,
                                                     std::move(sums.moments), sums.products);
  return {s, projector, std::make_shared<Basis>(projector->forward(s.options.ridge), s)};
}

Forward Forward::opened(double ridge) const {
  const bool same = ridge == basis_->forward.ridge;
  Forward out(
      *setting_, projector_,
      same ? basis_ : std::make_shared<Basis>(projector_->with_ridge(basis_->forward, ridge), *setting_));
  out.open_start();
  return out;
}

Forward Forward::exact() const {
  const Setting& s = *setting_;
  const double ridge = std::max(s.options.ridge, kLeastRidge);
  std::shared_ptr<Projector> projector = projector_;
  if (s.options.remove_y_mean && s.options.remove_z_mean) {
    Pass moved = projector->pass();
    moved.centre += projector->offsets(projector->with_ridge(basis_->forward, ridge).projection.factor);
    moved.kind = Pass::Kind::moments;
    projector = std::make_shared<Projector>(s.screened, s.runner, s.options, moved, s.runner(moved).moments);
  }
  Forward out(s, projector, std::make_shared<Basis>(projector->with_ridge(basis_->forward, ridge), s),
              kFaintNoise);
  out.open_start();
  return out;
}

void Forward::open_start() {
  // The windows' states know a slow mode only in part, so their covariance is just a first guess.
  dynamics.open_start(dynamics.system.Sx), start_tracks();
  dynamics.open_start(features().covariance(0, setting_->options.nx)), start_tracks();
}

Features Forward::run(Pass& which, Index leads) const {
  which.kind = Pass::Kind::regression;
  which.leads = leads, which.triangular = basis_->forward.qr || leads > 0 || start_is_open();
  which.sample_gram = setting_->screened.gaps;
  // Rows that have all of z need no making up for its holes.
  const Vec weights = which.weights;
  if (which.whole_z) which.weights.resize(0);
  Features sums(which, complete(setting_->runner, which), projector_->moments());
  which.weights = weights;
  if (!(sums.count() > double(setting_->options.nx)))
    refuse("too few samples: only ", std::round(sums.count()), " rows have all of z measured",
           leads > 0 ? text(" for filter_horizon = ", leads + 1, " samples on end") : "");
  if (which.estimates_starts())
    add_white_noise(sums, which, std::min(basis_->forward.ridge + assumed_noise, kRankRidge));
  return sums;
}

Features Forward::regress(Index leads) { return run(pass, leads); }

const Features& Forward::features() {
  if (!features_) features_ = regress();
  return *features_;
}

const Features& Forward::causal_features(bool update) {
  if (!start_is_open()) return features();
  if (!causal_[update]) {
    Pass causal = projector_->pass();
    causal.filler = dynamics.track(), causal.steps = 1, causal.update = update;
    causal_[update] = run(causal, 0);
  }
  return *causal_[update];
}

}  // namespace psidx
