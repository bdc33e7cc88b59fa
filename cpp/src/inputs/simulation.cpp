// Fitting for simulation. The output error takes no account of the noise's colour, so where the model is
// right the subspace estimate is the better one. The refined one replaces it only if it gains more than
// fitting the noise would.
#include "base/interrupt.hpp"
#include "inputs/inputs.hpp"

namespace psidx {
namespace {

/// Of two estimates, the one with the lower cost is likely the nearer to the truth once it gains twice what
/// chance would give it, as in Akaike's criterion.
constexpr double kChanceFactor = 2;
/// The prior variance of a trial's first state, over the variance that the data leave it. So it is free.
constexpr double kWidePrior = 1e9;

/// Rows of features that stay in the cache while their products are formed.
constexpr Index kTileRows = 128;

class OutputErrorWorker : public Worker {
 public:
  OutputErrorWorker(const OutputErrorRequest& request, const Recording& recording)
      : request_(request),
        layout_(request.reading.layout),
        chunk_(request.reading, recording),
        n_(request.system.states()),
        nu_(request.system.nu()),
        ny_(request.reading.ny()),
        direct_(request.system.D.cols()),
        m_(n_ * (nu_ + 2)),
        blocks_(2, n_),
        drive_(request.system.B.transpose()),
        to_outputs_(beside(request.system.C, request.system.D).transpose()),
        features_(Mat::Ones(kTileRows + 1, request.features())),
        targets_(kTileRows, direct_ + ny_) {
    for (Index b = 0; b < n_; b += 2) blocks_.middleCols(b, 2) = request.system.A.block(b, b, 2, 2);
    Index position = 0;
    for (const Slice& slice : layout_.slices) {
      positions_.push_back(position - slice.begin);
      position += slice.length();
    }
    if (request.ends_only) return;
    sums_.products.assign(OutputErrorSums::kStretches, Mat::Zero(direct_ + ny_, request.features()));
    sums_.edges.setZero(m_, m_);
    sums_.squares = sums_.counts = Vec::Zero(ny_);
  }

  void add_chunk(Index chunk) override {
    chunk_.read(chunk);
    for (const Chunk::Span& span : chunk_.spans()) {
      const Slice& slice = layout_.slices[span.piece.slice];
      const bool goes_on = span.piece.end < slice.end;
      if (request_.ends_only && !goes_on) continue;
      auto state = features_.row(0).head(m_);
      state.setZero();
      if (span.piece.begin == slice.begin) {
        state.tail(n_) = request_.x0.row(span.piece.slice);
        if (!request_.ends_only) add_edge(1);
      } else if (!request_.ends_only) {
        state = request_.starts.at(span.id);
      }
      run(span);
      if (request_.ends_only) sums_.ends[span.id] = state;
      if (!goes_on) add_edge(-1);
    }
  }

  ResultPtr finish() override { return as_result(std::move(sums_)); }

 private:
  /// The features' first row holds their start, and is left holding their end.
  void run(const Chunk::Span& span) {
    const Index stretch_rows = (layout_.samples - 1) / OutputErrorSums::kStretches + 1;
    for (Index done = 0, rows = 0; done < span.rows(); done += rows) {
      checkpoint();
      const Index position = positions_[span.piece.slice] + span.piece.begin + done;
      rows = std::min({kTileRows, span.rows() - done, stretch_rows - position % stretch_rows});
      const auto samples = chunk_.samples().middleRows(span.at + done, rows);
      features_.block(0, m_, rows, nu_) = samples.rightCols(nu_);
      assign_product(features_.block(1, m_ - n_, rows, n_), samples.rightCols(nu_), drive_);
      for (Index k = 0; k < rows; ++k) advance(&features_(k, 0), &features_(k + 1, 0));
      if (!request_.ends_only) add_errors(samples.leftCols(ny_), sums_.products[position / stretch_rows]);
      features_.row(0).head(m_) = features_.row(rows).head(m_);
    }
  }

  /// One step of sensitivities_of(), a block at a time. The next x holds B u already.
  void advance(const double* now, double* next) const {
    const Index n = n_;
    const Index nu = nu_;
    const double* x = now + m_ - n;
    const double* u = now + m_;
    for (Index b = 0; b < n; b += 2) {
      const double s = blocks_(0, b);
      const double d = blocks_(0, b + 1);
      const double a = blocks_(1, b + 1);
      Index at = b;
      for (Index j = 0; j <= nu; ++j, at += n) {
        const double first = now[at];
        const double second = now[at + 1];
        next[at] = s * first + d * second + (j < nu ? u[j] : x[b + 1]);
        next[at + 1] = first + a * second;
      }
      next[at] += s * x[b] + d * x[b + 1];
      next[at + 1] += x[b] + a * x[b + 1];
    }
  }

  void add_errors(In y, Mat& products) {
    const auto features = features_.topRows(y.rows);
    auto targets = targets_.topRows(y.rows);
    targets.leftCols(direct_) = features.rightCols(direct_);
    assign_product(targets.rightCols(ny_), features.rightCols(n_ + direct_), to_outputs_);
    for (Index k = 0; k < y.rows; ++k)
      for (Index j = 0; j < ny_; ++j) {
        const bool measured = !std::isnan(y(k, j));
        double& error = targets(k, direct_ + j);
        error = measured ? y(k, j) - error : 0;
        sums_.squares[j] += error * error;
        sums_.counts[j] += measured;
      }
    add_product(products, targets.transpose(), features);
  }

  void add_edge(double sign) {
    const In edge = features_.topLeftCorner(1, m_);
    add_product(sums_.edges, edge.t(), edge, sign);
  }

  const OutputErrorRequest& request_;
  const Layout& layout_;
  Chunk chunk_;
  Index n_, nu_, ny_, direct_;
  Index m_;                 // the features before the direct ones
  Mat blocks_;              // of A, side by side
  Mat drive_, to_outputs_;  // B' and [C D]'
  Mat features_;
  Mat targets_;        // [direct, e]
  Indices positions_;  // by slice: where its trial's row 0 would be, with the slices end to end
  OutputErrorSums sums_;
};

/// The scan's second phase: the starts, from the ends that the pieces reach by themselves.
std::map<Index, Vec> join_ends(const OutputErrorRequest& request, const std::map<Index, Vec>& ends) {
  // The last two runs of features are coupled. Each of the others moves by A alone.
  const Index n = request.system.states();
  const Index nu = request.system.nu();
  const Mat coupled = sensitivities_of(request.system).A.bottomRightCorner(2 * n, 2 * n);
  std::map<Index, Mat> powers;  // by length
  std::map<Index, Vec> starts;
  for (const auto& [id, end] : ends) {
    Vec& next = starts[id + 1] = end;
    if (!starts.count(id)) continue;
    const Piece& piece = request.reading.layout.pieces[id];
    Mat& across = powers[piece.end - piece.begin];
    if (across.size() == 0) across = power(coupled, piece.end - piece.begin);
    const Vec& start = starts[id];
    for (Index j = 0; j < nu; ++j)
      next.segment(j * n, n) += apply(across.topLeftCorner(n, n), start.segment(j * n, n));
    next.tail(2 * n) += apply(across, start.tail(2 * n));
  }
  return starts;
}

/// Each trial's first state by least squares, with all but the `free` states at zero. That is the Kalman
/// smoother of a model with K = 0.
Mat first_states(const Fit& fit, const ModalSystem& modal, const Indices& free) {
  const Hankel& data = fit.data();
  const Index n = modal.states();
  const Index nu = modal.nu();
  const Vec variance = data.y_deviations().cwiseAbs2();
  System system;
  system.A = modal.A;
  system.B = modal.B;
  system.Cy = modal.C;
  system.Dy = modal.D.leftCols(nu);
  Gains gains;
  gains.K.setZero(n, data.shape.ny);
  gains.Se = variance.asDiagonal();
  auto predictor =
      std::make_shared<Predictor>(std::move(system), std::move(gains), variance, Mat::Zero(n, n));
  const Vec scales = inverse_roots(predictor->J_total.diagonal());
  for (Index k : free) predictor->P0(k, k) = kWidePrior * scales[k] * scales[k];

  // After a quarter of the memory, a hundred-millionth of the first state's energy is left.
  Slices heads = fit.trials;
  for (Slice& head : heads) head.end = std::min(head.end, head.begin + predictor->memory / 4 + n);
  Reading reading = data.reading.of_y_and_u();
  reading.lay_out(std::move(heads), fit.run.execution(), n, 0);
  if (modal.D.cols() > nu) reading.centre.head(reading.ny()) += modal.D.col(nu);
  Recursions r;
  r.forward = Trajectory(std::move(predictor));
  if (data.gaps.y_holes > 0) r.imputation = r.forward;
  const Trajectory trajectory = fit.run.scan(reading, std::move(r)).forward;

  Mat x0 = Mat::Zero(size_of(fit.trials), n);
  for (Index id = 0; id < size_of(reading.layout.pieces); ++id)
    if (const Piece& piece = reading.layout.pieces[id]; piece.begin == fit.trials[piece.slice].begin)
      x0.row(piece.slice) = trajectory.boundary_of(reading.layout, id).x;
  return x0;
}

OutputErrorSums sum_errors(const Fit& fit, const ModalSystem& system, const Indices& free) {
  OutputErrorRequest request(fit.data().reading.of_y_and_u());
  request.reading.lay_out(fit.trials, fit.run.execution(), 0, 0);
  request.system = system;
  request.x0 = first_states(fit, system, free);
  return sum_output_errors(fit.run, std::move(request));
}

double cost_of(const OutputErrorSums& sums, const Hankel& data) {
  return sums.squares.cwiseQuotient(data.y_deviations().cwiseAbs2()).sum();
}

OutputErrors simulate_training(const Fit& fit, const ModalSystem& system) {
  const Hankel& data = fit.data();
  const OutputErrorSums sums = sum_errors(fit, system, system.live_states());
  // The Gram matrix is of all rows, so a channel with holes has its errors spread over them all.
  OutputErrors out;
  out.rows = double(data.reading.layout.samples);
  const Vec shares = sums.counts / out.rows;
  out.weights = shares.cwiseSqrt().cwiseQuotient(data.y_deviations());
  out.cost = cost_of(sums, data);
  Mat with_direct = Mat::Zero(system.D.cols(), sums.products[0].cols());
  for (const Mat& products : sums.products) {
    with_direct += products.topRows(system.D.cols());
    out.products.push_back(scaled(products.bottomRows(data.shape.ny), shares.cwiseInverse(), {}));
  }
  out.gram = gram_of_features(system, with_direct, sums.edges);
  return out;
}

/// The cost of the plain system's response to u, with the refined one's transients. In many short trials the
/// poles can lower the cost by shaping the transients to fit the noise, and that must not count as a gain.
double cost_to_beat(const Fit& fit, const ModalSystem& plain, const ModalSystem& refined) {
  const Index n = plain.states();
  const ModalSystem both{block_diagonal(refined.A, plain.A), above(zeros(n, plain.nu()), plain.B),
                         beside(refined.C, plain.C), plain.D};
  return cost_of(sum_errors(fit, both, refined.live_states()), fit.data());
}

/// Moves the centres of the columns from `first` on by these offsets.
void move_centres(Fit& fit, Index first, const Vec& offsets) {
  Vec all = Vec::Zero(fit.data().shape.channels());
  all.segment(first, offsets.size()) = offsets;
  project_again(fit, recentred(fit.data(), all), fit.route.ridge);
}

/// The refined system, with the noises that it leaves in the windows.
Dynamics dynamics_of(const OutputFit& found, const Fit& fit) {
  Identified identified = identify_noise(in_unit_states(found), fit.projection->factor, fit.data().shape,
                                         fit.data().y_deviations().cwiseInverse());
  identified.singular_values_z = fit.forward.singular_values_z;
  identified.singular_values_y = fit.forward.singular_values_y;
  identified.empty_states = fit.forward.empty_states;
  return solve_gain(std::move(identified), fit.data(), Direction::forward, fit.forward.assumed_noise);
}

/// How far z lies from its mean when the states and u are at zero.
Vec z_level(const Fit& fit) {
  const Features f = sum_features(fit, forward_recursions(fit));
  const Mat regressors = beside(f.ones(), beside(f.states(0, fit.nx), f.u()));
  return least_squares(regressors, f.z(), f.tolerance()).row(0);
}

}  // namespace

void OutputErrorSums::merge(const OutputErrorSums& other) {
  for (std::size_t k = 0; k < products.size(); ++k) products[k] += other.products[k];
  edges += other.edges;
  squares += other.squares;
  counts += other.counts;
  ends.insert(other.ends.begin(), other.ends.end());
}

WorkerPtr OutputErrorRequest::worker(const Assignment& assignment) const {
  return std::make_unique<OutputErrorWorker>(*this, assignment.recording);
}

OutputErrorSums sum_output_errors(const Runner& run, OutputErrorRequest request) {
  request.ends_only = true;
  if (request.reading.layout.split) request.starts = join_ends(request, run(request).ends);
  request.ends_only = false;
  return run(std::move(request));
}

double slowest_pole(const Screened& data) { return 1 - 1 / double(data.reading.layout.samples); }

void refit_for_simulation(Fit& fit) {
  const Shared<Hankel> first_sums = fit.hankel;
  const Hankel& data = *first_sums;
  const WindowShape& shape = data.shape;
  const System& s = fit.predictor().system;
  // A response that the recording cuts short puts y's mean off its level at u's mean, so a constant is fitted
  // too. Sums with holes in them cannot be moved to that level.
  const bool levels = fit.options.remove_y_mean && !data.reading.use_holes;
  const Mat D = levels ? beside(s.Dy, zeros(shape.ny, 1)) : s.Dy;
  const Vec sizes = inverse_roots(fit.forward.Sx.diagonal()).cwiseInverse();
  // A spare mode would otherwise drift toward an integrator, whose level the data cannot tell from its start.
  constexpr double kMostSlowing = 5;
  const double radius = std::min(slowest_pole(data), 1 - (1 - fit.forward.radius_A()) / kMostSlowing);
  const ModalSystem start = modal_form(s.A, s.B, s.Cy, D, sizes, radius);
  OutputFit found = minimise_output_error(
      start, [&](const ModalSystem& system) { return simulate_training(fit, system); }, radius);
  if (cost_to_beat(fit, start, found.system) - found.cost <= kChanceFactor * found.chance_gain) {
    if (fit.forward.radius_A() <= radius) return;
    found.system = start;  // the plain system, with its poles made stable
  }

  fit.refined = true;
  if (levels) move_centres(fit, 0, found.system.D.col(shape.nu));
  replace_dynamics(fit, dynamics_of(found, fit));
  if (levels && fit.has_z() && fit.options.remove_z_mean) move_centres(fit, data.reading.ns(), z_level(fit));
}

}  // namespace psidx
