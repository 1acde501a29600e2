// Walks through the tiles of a set of points, from the largest to the smallest.
#include "search/tiles.hpp"

#include <utility>

namespace fpcore {
namespace {

// A tile that is yet to be entered, and the state of the tile around it.
struct Visit {
  Tile tile;
  std::shared_ptr<const TileState> outer;
};

// Returns the tile of one or more sites.
Tile tile_of(Site* sites, Size size) {
  Box box;
  std::copy_n(sites->x, kMaxDims, box.low);
  std::copy_n(sites->x, kMaxDims, box.high);
  for (Size i = 1; i < size; ++i) {
    for (int k = 0; k < kMaxDims; ++k) {
      box.low[k] = std::min(box.low[k], sites[i].x[k]);
      box.high[k] = std::max(box.high[k], sites[i].x[k]);
    }
  }
  return {sites, size, box};
}

// Reorders a tile's sites into two non-empty halves, and returns the size of the first.
Size halve(const Tile& tile) {
  const int axis = longest_axis(tile.box);
  const double low = tile.box.low[axis];
  const double high = tile.box.high[axis];
  double middle = low / 2 + high / 2;
  if (!(middle > low && middle <= high)) {
    middle = high;
  }
  Site* sites = tile.sites;
  const Size size = tile.size;
  Size boundary = 0;
  // This partition swaps every site, so that it never branches.
  for (Size i = 0; i < size; ++i) {
    const bool is_low = sites[i].x[axis] < middle;
    std::swap(sites[i], sites[boundary]);
    boundary += is_low;
  }
  return boundary;
}

// Enters a tile, and appends its halves to `pending` unless it is done.
void enter(const Visit& visit, std::vector<Visit>& pending) {
  const Tile& tile = visit.tile;
  const std::shared_ptr<const TileState> state = visit.outer->enter(tile);
  if (state) {
    const Size first = halve(tile);
    pending.push_back({tile_of(tile.sites + first, tile.size - first), state});
    pending.push_back({tile_of(tile.sites, first), state});
  }
}

// Enters a tile. A small one is then finished, and the halves of a large one are returned.
std::vector<Visit> advance(const Visit& visit) {
  std::vector<Visit> pending;
  enter(visit, pending);
  while (visit.tile.size <= kLargestTile && !pending.empty()) {
    const Visit next = std::move(pending.back());
    pending.pop_back();
    enter(next, pending);
  }
  return pending;
}

}  // namespace

void walk_tiles(Points points, std::shared_ptr<const TileState> everywhere, double work_per_point,
                const Workers& workers) {
  if (points.size == 0) {
    return;
  }
  const std::unique_ptr<Site[]> sites(new Site[points.size]);
  workers.run_ranges(points.size, kLargestTile, 10.0 * points.size, [&](Size begin, Size end) {
    for (Size i = begin; i < end; ++i) {
      sites[i] = Site::of(points, i);
    }
  });

  std::vector<Visit> level{{tile_of(sites.get(), points.size), std::move(everywhere)}};
  while (!level.empty()) {
    std::vector<std::vector<Visit>> halves(level.size());
    workers.run(static_cast<Size>(level.size()), work_per_point * points.size,
                [&](Size i) { halves[i] = advance(level[i]); });
    level.clear();
    for (const std::vector<Visit>& pair : halves) {
      level.insert(level.end(), pair.begin(), pair.end());
    }
  }
}

}  // namespace fpcore
