#include <fstream>

#include "truth.hpp"

using namespace psidx;
using namespace psidx::test;
namespace fs = std::filesystem;

namespace {
struct Folder {
  const fs::path path = fs::temp_directory_path() / text("psidx-test-", std::random_device()());
  Folder() { fs::create_directory(path); }
  ~Folder() { fs::remove_all(path); }
};
}  // namespace

TEST(a_saved_model_decodes_to_the_same_values) {
  const Folder folder;
  const Data d = recording(300, 1, 32);
  Signal z = view(d.z);
  z.names = {"speed", "angle"};
  const Model model = fit(view(d.y), z, small_fit(), d.inputs());
  fitted(0).save(folder.path / "model");
  model.save(folder.path / "model");
  const Model loaded = Model::load(folder.path / "model");
  CHECK_CLOSE(smooth(loaded, view(d.y), view(d.u)), smooth(model, view(d.y), view(d.u)), 0);
  CHECK(loaded.z_names() == z.names && loaded.report().summary() == model.report().summary());
  CHECK(std::distance(fs::directory_iterator(folder.path), {}) == 1);
  CHECK_REFUSES(Stream::load(folder.path / "model"), "holds a model, not a stream");
}

TEST(names_are_saved_as_given) {
  const Data d = recording(100, 0, 33);
  Signal z = view(d.z);
  z.names = {"\xC2\xB5V \xE2\x82\xAC \xF0\x9F\x90\x80", "\xB5V \xE2\x82"};
  const Model loaded = Model::from_bytes(fit(view(d.y), z, small_fit()).to_bytes());
  CHECK(loaded.z_names() == z.names);
}

TEST(damaged_bytes_are_refused) {
  const std::string bytes = fitted(0).to_bytes();
  for (std::size_t at = 0; at < bytes.size(); at += at < 40 ? 1 : 61) {
    CHECK_REFUSES(Model::from_bytes(bytes.substr(0, at)), at ? "truncated" : "empty");
    std::string altered = bytes;
    altered[at] ^= 4;
    CHECK_REFUSES(Model::from_bytes(altered), "psidx file");
  }
  CHECK_REFUSES(Model::from_bytes(bytes + "x"), "altered");
}

TEST(file_errors_name_the_path) {
  const Folder folder;
  const fs::path absent = folder.path / "absent" / "model";
  int thrown = 0;
  for (bool saving : {false, true}) try {
      saving ? fitted(0).save(absent) : void(Model::load(absent));
    } catch (const fs::filesystem_error& error) {
      thrown += error.path1() == absent && error.code() == std::errc::no_such_file_or_directory;
    }
  CHECK(thrown == 2);
  std::ofstream(folder.path / "table.csv") << "time,speed\n";
  CHECK_REFUSES(Model::load(folder.path / "table.csv"), "not a psidx file");
}

TEST(a_summary_grows_and_is_saved_and_fits_as_its_recording) {
  const Data d = recording(9000, 0, 33);
  const View y = view(d.y), z = view(d.z);
  Summary summary(y.slice(0, 100), z.slice(0, 100), {100, {}, {}});
  for (Index k = 100; k < y.rows; k += 100) summary.update(y.slice(k, k + 100), z.slice(k, k + 100));
  CHECK(summary.samples() == y.rows && summary.rows_kept() < y.rows);
  const Model model = fit(Summary::from_bytes(summary.to_bytes()), small_fit());
  CHECK_CLOSE(smooth(model, y), smooth(fit(y, z, small_fit()), y), 1e-5);
  CHECK((summary += summary).trials() == 2);
  CHECK_REFUSES(summary.update(z, z), "channels of y");
}
