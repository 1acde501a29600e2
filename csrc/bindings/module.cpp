// Defines the module fpcore.kernels._native, and keeps its choice of instruction set.
#include <atomic>
#include <string>

#include "bindings/common.hpp"

namespace fpcore::bindings {
namespace {

// The fastest instruction set is used unless select_level() chooses another.
std::atomic<const Kernels*> selected{supported_kernels().back()};

// Returns the names of the instruction sets that this processor runs, slowest first.
py::list levels() {
  py::list names;
  for (const Kernels* level : supported_kernels()) {
    names.append(level->level);
  }
  return names;
}

// Makes all later calls use the named instruction set.
void select_level(const std::string& name) {
  for (const Kernels* level : supported_kernels()) {
    if (name == level->level) {
      return selected.store(level);
    }
  }
  throw py::value_error("this processor does not run " + name);
}

}  // namespace

const Kernels& kernels() { return *selected; }

PYBIND11_MODULE(_native, module) {
  module.def("levels", levels);
  module.def("level", [] { return kernels().level; });
  module.def("select_level", select_level);
  bind_search(module);
  bind_covariance(module);
  bind_sums(module);
  bind_vecchia(module);
  bind_kriging(module);
  bind_scoring(module);
  bind_mixtures(module);
  bind_surveys(module);
}

}  // namespace fpcore::bindings
