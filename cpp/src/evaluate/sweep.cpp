#include "evaluate/sweep.hpp"

#include "base/threads.hpp"
#include "fit/initial_state.hpp"
#include "fit/input_path.hpp"
#include "fit/missing.hpp"

namespace psidx {

Fitted Sweep::fit(const Training& t, Decoder decoder) {
  validate(t);
  const SharedProducts threads(t.options.execution.threads);
  if (!hankel_) hankel_ = sum_lags(t, screen(t));
  const Orders orders = checked_orders(t, hankel_->data.shape, hankel_->sums.count);
  if (!past_ || ridge_ != t.options.ridge) project_for_ridge(t);
  Forward forward{orders, past_,
                  solve_gain(identifier_->identify(orders.nx, orders.n1), *hankel_, Direction::forward)};
  forward = refit_for_inputs(t, choose_initial_state(t, refit_with_holes_filled(t, std::move(forward))));

  Fitted fitted(forward);
  if (decoder != Decoder::predict_y) fitted.filter = read_out_filter(t, forward);
  if (decoder == Decoder::smooth || decoder == Decoder::forward_backward) {
    if (t.has_backward())
      fitted.backward = fit_backward(t, forward, *fitted.filter, *reversed_past(t, forward));
    fitted.smoothers = read_out_smoothers(t, forward, *fitted.filter, fitted.backward);
  }
  return fitted;
}

void Sweep::project_for_ridge(const Training& t) {
  Shared<WindowFactor> windows = past_ ? past_->windows : nullptr;
  identifier_.reset();
  past_ = reversed_past_ = nullptr;  // so that their memory is free for the next
  past_ = project(t, hankel_, std::move(windows));
  identifier_ = identifier_for(t, *past_, past_->projection.z, spare_);
  ridge_ = t.options.ridge;
}

Shared<Projected> Sweep::reversed_past(const Training& t, const Forward& forward) {
  if (forward.past != past_) return project_backward(t, *forward.past);
  if (!reversed_past_) reversed_past_ = project_backward(t, *past_);
  return reversed_past_;
}

}  // namespace psidx
