#include "passes/pass.hpp"

namespace psidx {

const Reading& reading_of(const Pass& pass) {
  return std::visit([](const auto& kind) -> const Reading& { return kind.reading; }, pass);
}

const char* stage_of(const Pass& pass) {
  return std::visit([](const auto& kind) { return kind.kStage; }, pass);
}

double result_size_of(const Pass& pass) {
  return std::visit([](const auto& kind) { return kind.result_size(); }, pass);
}

void merge(Summary& total, const Summary& part) {
  std::visit([&](auto& kind) { kind.merge(std::get<std::decay_t<decltype(kind)>>(part)); }, total);
}

}  // namespace psidx
