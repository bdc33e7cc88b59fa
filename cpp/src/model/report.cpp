#include "psidx/report.hpp"

#include <cmath>

#include "base/errors.hpp"

namespace psidx {
namespace {

double rounded(double value) { return std::round(1000 * value) / 1000; }

std::string mean_score(const char* name, const std::vector<double>& scores) {
  double sum = 0;
  double count = 0;
  for (double score : scores) {
    if (std::isnan(score)) continue;
    sum += score;
    ++count;
  }
  return count > 0 ? text("  ", name, " ", rounded(sum / count)) : "";
}

}  // namespace

std::string Report::summary() const {
  std::string out = text("nx=", nx);
  if (samples == 0) {
    out += ", from given parameters";
  } else {
    out +=
        text(", n1=", n1, ", horizon=", horizon, z_horizon != horizon ? text(", z_horizon=", z_horizon) : "",
             n_pre > 0 ? text(", n_pre=", n_pre) : "", n3 > 0 ? text(", n3=", n3) : "",
             ridge > 0 ? text(", ridge=", ridge) : "");
    out += text("\ndata           ", counted(samples, "sample"), " in ", counted(trials, "trial"), "; ",
                counted(windows_used, "window"), " used, ", windows_skipped, " skipped");
    if (missing_cells > 0)
      out += text("\nmissing        ", counted(missing_cells, "cell"), ", ", filled_cells, " filled");
    out += text("\nfactorization  ", factorization, " (", factorization_reason, "); condition ", condition);
  }
  if (!cv_r2_filter.empty())
    out += text("\ntuned          PSID's share: filter ", rounded(psid_share_filter), ", smooth ",
                rounded(psid_share_smooth), nonlinear.empty() ? "" : "; nonlinear: " + listed(nonlinear));
  if (focus == "simulation")
    out += text("\nfocus          simulation; ",
                refined ? "refined" : "not refined, since the gain was within chance");
  if (initial_state == "estimated") out += "\ninitial state  estimated";
  out += text("\nradius         A ", radius_A, stable ? " (made stable)" : "", ", F ", radius_F,
              "; Riccati residual ", riccati_residual);
  if (!r2_predict.empty())
    out += "\ntraining R2  " + mean_score("predict", r2_predict) + mean_score("filter", r2_filter) +
           mean_score("smooth", r2_smooth);
  if (!r2_predict_y.empty())
    out += "\nR2 of y      " + mean_score("predict", r2_predict_y) + mean_score("simulate", r2_simulate);
  if (!cv_r2_filter.empty())
    out += "\nheld-out R2  " + mean_score("predict", cv_r2_predict) + mean_score("filter", cv_r2_filter) +
           mean_score("smooth", cv_r2_smooth);
  for (const std::string& warning : warnings) out += "\nwarning        " + warning;
  return out;
}

}  // namespace psidx
