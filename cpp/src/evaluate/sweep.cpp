#include "evaluate/sweep.hpp"

#include "fit/initial_state.hpp"
#include "fit/input_path.hpp"
#include "fit/missing.hpp"

namespace psidx {

Forward Sweep::identify(const Training& t) {
  if (!hankel_) {
    hankel_ = with_holes_filled_for_all(t, sum_lags(t, *survey_));
    survey_.reset();
  }
  const Orders orders = checked_orders(t, hankel_->data.shape, hankel_->sums.count);
  if (!past_ || ridge_ != t.options.ridge) project_for_ridge(t);
  Forward forward{orders, past_,
                  solve_gain(identifier_->identify(orders.nx, orders.n1), *hankel_, Direction::forward)};
  return refit_for_inputs(t, choose_initial_state(t, std::move(forward)));
}

void Sweep::project_for_ridge(const Training& t) {
  Shared<WindowFactor> windows = past_ ? past_->windows : nullptr;
  identifier_.reset();
  past_ = nullptr;  // so that its memory is free for the next
  past_ = project(t, hankel_, std::move(windows), systems_);
  identifier_ = identifier_for(t, *past_, past_->projection.z, 0);
  ridge_ = t.options.ridge;
}

}  // namespace psidx
