#include "passes/pass.hpp"

#include "passes/chunk.hpp"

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

std::shared_ptr<Chunk> Assignment::chunk_for(const Reading& reading) const {
  if (!last_chunk || !last_chunk->reads_like(reading)) {
    last_chunk = nullptr;  // so that its memory is free for the next
    last_chunk = std::make_shared<Chunk>(reading, recording);
  }
  return last_chunk;
}

}  // namespace psidx
