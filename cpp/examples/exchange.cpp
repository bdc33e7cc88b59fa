// Loads a model that Python saved, and saves one for Python. exchange.py is the other side.
// The .f64 files hold bare doubles, a sample after another.
#include <fstream>
#include <iostream>
#include <psidx/psidx.hpp>

namespace fs = std::filesystem;

psidx::Matrix read_samples(const fs::path& path, psidx::Index channels) {
  psidx::Matrix values(psidx::Index(fs::file_size(path) / sizeof(double)) / channels, channels);
  std::ifstream file;
  file.exceptions(std::ios::failbit);
  file.open(path, std::ios::binary);
  file.read(reinterpret_cast<char*>(values.data()), values.rows() * channels * sizeof(double));
  return values;
}

void write_samples(const fs::path& path, const psidx::Matrix& values) {
  std::ofstream file;
  file.exceptions(std::ios::failbit | std::ios::badbit);
  file.open(path, std::ios::binary);
  file.write(reinterpret_cast<const char*>(values.data()), values.rows() * values.cols() * sizeof(double));
  file.close();
}

int main(int argc, char** argv) try {
  if (argc != 2)
    throw std::invalid_argument("usage: exchange FOLDER, with python.psidx, y.f64 and z.f64 in it");
  const fs::path folder = argv[1];

  const psidx::Model model = psidx::Model::load(folder / "python.psidx");
  const psidx::Matrix y = read_samples(folder / "y.f64", model.ny());
  write_samples(folder / "predict.f64", psidx::predict(model, y));
  write_samples(folder / "filter.f64", psidx::filter(model, y));
  write_samples(folder / "smooth.f64", psidx::smooth(model, y));

  const psidx::Matrix z = read_samples(folder / "z.f64", model.nz());
  psidx::FitOptions options;
  options.nx = model.nx();
  psidx::fit(y, z, options).save(folder / "cpp.psidx");
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
