#include "fit/stable.hpp"

#include "base/errors.hpp"
#include "fit/assemble.hpp"
#include "fit/sums.hpp"
#include "fit/warnings.hpp"

namespace psidx {

ModelData around(const Model& psid, const Training& t, const Forward& forward, const Stabilised& dynamics,
                 const FilterReadout& readout) {
  constexpr double kNoticeableShrinkage = 1e-4;
  const Predictor& predictor = dynamics.predictor;
  ModelData m =
      with_forward_model(t, forward.data(), predictor, readout, Mat::Zero(predictor.nx, predictor.nx));
  m.psid = psid;
  if (psid.data().sums) m.sums = training_sums(t, forward, std::make_shared<Predictor>(predictor), readout);
  m.Kf_refusal = "it belongs to the plain model inside this one; ask that, which is `psid`";
  m.report = psid.report();
  m.report.nx = predictor.nx;
  m.report.stable = true;
  m.report.radius_A = dynamics.radius;
  m.report.warnings = without_instability(m.report.warnings);
  if (dynamics.shrinkage >= kNoticeableShrinkage)
    m.report.warnings.push_back(text("to make A stable, Cy was shrunk by a factor of ",
                                     1 + dynamics.shrinkage, ", so forecasts fade too soon"));
  return m;
}

Model stabilised_if_asked(const Training& t, const Fitted& fitted, const Model& psid) {
  if (!t.options.stable || t.options.focus == Focus::simulation) return psid;
  const Forward& forward = fitted.forward;
  const Features features =
      fitted.filter ? fitted.filter->features : sum_features(t, forward, forward_recursions(t, forward));
  const Stabilised dynamics = stabilise(features, forward.predictor(), forward.hankel().fill_covariance);
  return validated(
      around(psid, t, forward, dynamics, fitted.filter ? fitted.filter->readout : FilterReadout()));
}

}  // namespace psidx
