// Declares the division of many points into tiles, for work that near points can share.
#pragma once

#include <memory>

#include "search/tree.hpp"

namespace fpcore {

// Some sites, and the smallest box around them.
struct Tile {
  Site* sites;
  Size size;
  Box box;
};

// What is known throughout one tile, and can be refined for a tile within it.
class TileState {
 public:
  virtual ~TileState() = default;

  // Either does the work for every site of a tile within this one and returns null, or returns the
  // state that the tile's two halves start from. A tile whose box is a point has no halves.
  virtual std::unique_ptr<const TileState> enter(const Tile& tile) const = 0;
};

// A state must halve a tile of more sites than this, if it can, so that threads share the work.
constexpr Size kLargestTile = 16384;

// Enters the tile of all points from the state `everywhere`, and goes on halving tiles across their
// longest side until all are done. The tiles do not depend on the number of threads. Each point
// costs about `work_per_point` evaluations of a covariance.
void walk_tiles(Points points, std::shared_ptr<const TileState> everywhere, double work_per_point,
                const Workers& workers);

// Returns the greatest squared distance from a site to any point of a box.
inline double squared_span(const Box& box, const Site& site) {
  double sum = 0;
  for (int k = 0; k < kMaxDims; ++k) {
    const double span = std::max(site.x[k] - box.low[k], box.high[k] - site.x[k]);
    sum += span * span;
  }
  return sum;
}

// Returns the axis along which a box is longest.
inline int longest_axis(const Box& box) {
  int axis = 0;
  for (int k = 1; k < kMaxDims; ++k) {
    if (box.high[k] - box.low[k] > box.high[axis] - box.low[axis]) {
      axis = k;
    }
  }
  return axis;
}

}  // namespace fpcore
