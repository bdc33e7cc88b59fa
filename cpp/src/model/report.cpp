#include <cmath>

#include "model/model.hpp"

namespace psidx {
namespace {

double rounded(double value) { return std::round(1000 * value) / 1000; }

std::string mean_score(const char* name, const std::vector<double>& scores) {
  const double mean = mean_of_known(as_vec(scores));
  return std::isnan(mean) ? "" : text("  ", name, " ", rounded(mean));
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
    if (reads > 0 || summary_lags > 0)
      out += text("\nreads          ", std::round(100 * reads) / 100,
                  summary_lags > 0 ? text(", with a summary of ", summary_lags, " lags") : ", by passes");
    if (missing_cells > 0)
      out += text("\nmissing        ", counted(missing_cells, "cell"), ", ", filled_cells, " filled");
    out += text("\nfactorization  ", factorization, " (", factorization_reason, "); condition ", condition);
  }
  if (!cv_r2_filter.empty())
    out += text("\ntuned          PSID's share: filter ", rounded(psid_share_filter), ", smooth ",
                rounded(psid_share_smooth),
                reads == 0 && summary_lags > 0 ? "; linear, as any tuning of a summary is"
                : nonlinear.empty()            ? ""
                                               : "; nonlinear: " + listed(nonlinear));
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

void add_warnings(Report& report, const Warnings& warnings) {
  report.warnings.insert(report.warnings.end(), warnings.texts.begin(), warnings.texts.end());
  report.warning_codes.insert(report.warning_codes.end(), warnings.codes.begin(), warnings.codes.end());
}

void drop_warnings(Report& report, const std::string& code) {
  for (Index k = size_of(report.warnings) - 1; k >= 0; --k) {
    if (report.warning_codes[k] != code) continue;
    report.warnings.erase(report.warnings.begin() + k);
    report.warning_codes.erase(report.warning_codes.begin() + k);
  }
}

}  // namespace psidx
