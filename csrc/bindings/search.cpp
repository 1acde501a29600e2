// Exposes the k-d tree, the neighbour searches and the local pivotal method to Python.
#include "bindings/common.hpp"
#include "search/pivotal.hpp"

namespace fpcore::bindings {
namespace {

// Returns the tree of points (n, 1 to 3).
Tree make_tree(const Doubles& array, int threads) {
  const Points points = finite(points_of(array));
  return without_gil(threads, [&](const Workers& workers) { return Tree(points, workers); });
}

// Returns the sites' positions in the caller's array.
Array<Index> indices_of(const std::vector<Site>& sites) {
  Array<Index> out(static_cast<Size>(sites.size()));
  std::transform(sites.begin(), sites.end(), out.mutable_data(),
                 [](const Site& site) { return site.index; });
  return out;
}

// Returns the positions of the points within `reach` of the box with the corners low and high
// (dims).
Array<Index> near_box(const Tree& tree, const Doubles& low, const Doubles& high, double reach) {
  Box box{};
  std::copy_n(vector_of(low, tree.dims), tree.dims, box.low);
  std::copy_n(vector_of(high, tree.dims), tree.dims, box.high);
  std::vector<Site> sites;
  tree.sites_near(box, reach * reach, sites);
  return indices_of(sites);
}

// Returns about how many sources a sum within the cutoff visits for each target.
Doubles candidates(const Tree& sources, const Tree& targets, double cutoff, int threads) {
  Doubles out(targets.size());
  double* data = out.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    count_candidates(sources, targets, cutoff, data, workers);
  });
  return out;
}

// Returns the positions (targets, m) of each target's nearest points in the tree.
Array<Index> nearest(const Tree& tree, const Doubles& array, Size m, int threads) {
  const Points targets = finite(points_of(array, tree.dims));
  Array<Index> out({targets.size, m});
  Index* data = out.mutable_data();
  without_gil(threads,
              [&](const Workers& workers) { nearest_neighbors(tree, targets, m, data, workers); });
  return out;
}

// Returns the maximin order (points), and each point's nearest earlier neighbours (points, m).
py::tuple ordered_graph(const Doubles& array, Size m, int threads) {
  const Points points = finite(points_of(array));
  Array<Index> order(points.size);
  Array<Index> neighbors({points.size, m});
  Index* order_data = order.mutable_data();
  Index* neighbor_data = neighbors.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    maximin_order(Tree(points, workers), order_data, workers);
    ordered_neighbors(points, order_data, m, neighbor_data, workers);
  });
  return py::make_tuple(order, neighbors);
}

// Returns which points the local pivotal method selects.
Array<bool> pivotal(const Doubles& array, const Doubles& probabilities, const Doubles& uniforms,
                    int threads) {
  const Points points = finite(points_of(array));
  const double* p = vector_of(probabilities, points.size);
  const double* u = vector_of(uniforms, points.size);
  Array<bool> chosen(points.size);
  bool* data = chosen.mutable_data();
  without_gil(threads, [&](const Workers& workers) {
    local_pivotal(Tree(points, workers), p, u, data, workers);
  });
  return chosen;
}

}  // namespace

void bind_search(py::module_& module) {
  py::class_<Tree>(module, "Tree")
      .def(py::init(&make_tree))
      .def("__len__", &Tree::size)
      .def("order", [](const Tree& tree) { return indices_of(tree.sites); })
      .def("near_box", near_box)
      .def("candidates", candidates)
      .def("nearest", nearest);
  module.def("ordered_graph", ordered_graph);
  module.def("local_pivotal", pivotal);
}

}  // namespace fpcore::bindings
