// The table of decoders. Each is some recursions over y, and one linear read-out of their states.
#pragma once

#include "model/model.hpp"

namespace psidx {

struct DecoderTraits {
  const char* name;
  Given given;
  Target target;
  Readout (*readout)(const ModelData& model);  // of the centred samples and the states
  /// For the decoders of z, where a model has them.
  std::vector<double> Report::* training_r2 = nullptr;
  std::vector<double> Report::* held_out_r2 = nullptr;
  StaticMap Blend::* map = nullptr;
  CellBlend Cells::* cells = nullptr;
};

/// Those that are tuned and scored.
constexpr Decoder kDecodersOfZ[] = {Decoder::predict, Decoder::filter, Decoder::smooth};

/// Refuses a value that is none of the enumeration's.
[[nodiscard]] const DecoderTraits& traits_of(Decoder decoder);
[[nodiscard]] Readout readout_of(const Model& model, Decoder decoder);
/// What a tuned model then does to that estimate; otherwise no map.
[[nodiscard]] StaticMap map_of(const Model& model, Decoder decoder);

[[nodiscard]] Recursions recursions_of(const Model& model, Decoder decoder);
/// The means of [y's channels in use, u]. A dead channel's is NaN, so that every sample of it is missing.
[[nodiscard]] Vec centre_of(const Model& model);

}  // namespace psidx
