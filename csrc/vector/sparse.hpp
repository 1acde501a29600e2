// Sparse matrices of the pairs within a radius.

// Calls visit(row, found, candidates, vectors, squares) on successive blocks of candidate columns
// for every row, in ascending order of column if kSorted. `found` is the row's own counter, from
// zero. Spare lanes of `squares` hold radius^2.
template <bool kSorted, class Visit>
void scan_candidates(const Tree& rows, const Tree& columns, double radius, const Workers& workers,
                     Visit visit) {
  const Size leaves = static_cast<Size>(rows.leaves.size());
  workers.run_ranges(leaves, 32, 200.0 * rows.size(), [&](Size begin, Size end) {
    std::vector<Site> near, sorted;
    std::vector<std::uint64_t> keys;
    std::vector<Size> visited;
    Vec squares[Block::kVectors];
    for (Size k = begin; k < end; ++k) {
      const Tree::Node& leaf = rows.nodes[rows.leaves[k]];
      near.clear();
      columns.sites_near(leaf.box, radius * radius, near);
      const Size count = static_cast<Size>(near.size());
      if constexpr (kSorted) {
        keys.resize(count);
        sorted.resize(count);
        for (Size j = 0; j < count; ++j) keys[j] = std::uint64_t(near[j].index) << 32 | j;
        std::sort(keys.begin(), keys.end());
        for (Size j = 0; j < count; ++j) sorted[j] = near[keys[j] & 0xFFFFFFFF];
        near.swap(sorted);
      }
      visited.assign(leaf.size(), 0);
      for (Size j = 0; j < count; j += Block::kPoints) {
        const Block block(&near[j], std::min(Block::kPoints, count - j), columns.dims);
        for (Index i = leaf.begin; i < leaf.end; ++i) {
          block.squares_from(rows.sites[i].x, squares);
          std::fill(scalars(squares) + block.size, scalars(squares + block.vectors),
                    radius * radius);
          visit(rows.sites[i].index, visited[i - leaf.begin], &near[j], block.vectors, squares);
        }
      }
    }
  });
}

inline void count_within(const Tree& rows, const Tree& columns, double radius, std::int64_t* out,
                         const Workers& workers) {
  std::fill_n(out, rows.size(), 0);
  const auto count = [=](Index row, Size& found, const Site*, Size vectors, Vec* squares) {
    Vec inside{};
    for (Size v = 0; v < vectors; ++v) inside += squares[v] < radius * radius ? splat(1.0) : Vec{};
    out[row] = found += static_cast<Size>(sum_lanes(inside));
  };
  scan_candidates<false>(rows, columns, radius, workers, count);
}

inline void pairs_within(const Tree& rows, const Tree& columns, double radius,
                         const std::int64_t* offsets, Index* indices, double* out,
                         const Workers& workers) {
  const auto fill = [=](Index row, Size& found, const Site* near, Size vectors, Vec* squares) {
    const Size end = offsets[row + 1];
    Size at = offsets[row] + found;
    for (Size word = 0; word < vectors; word += 64 / kLanes) {
      std::uint64_t inside = 0;
      for (Size v = word; v < std::min(vectors, word + 64 / kLanes); ++v) {
        inside |= std::uint64_t{below(squares[v], splat(radius * radius))} << (v - word) * kLanes;
      }
      for (; inside != 0 && at < end; inside &= inside - 1, ++at) {
        const Size j = word * kLanes + __builtin_ctzll(inside);
        indices[at] = near[j].index;
        out[at] = scalars(squares)[j];
      }
    }
    found = at - offsets[row];
  };
  scan_candidates<true>(rows, columns, radius, workers, fill);
}

inline void correlate_squares(const Correlation& c, double factor, double* values, Size size,
                              const Workers& workers) {
  workers.run_ranges(size, 256 * Block::kPoints, 2.0 * size, [&](Size begin, Size end) {
    Vec buffer[Block::kVectors] = {};
    for (Size first = begin; first < end; first += Block::kPoints) {
      const Size count = std::min(Block::kPoints, end - first), vectors = ceil_div(count, kLanes);
      std::memcpy(buffer, values + first, count * sizeof(double));
      correlate(c, vectors, buffer);
      for (Size v = 0; v < vectors; ++v) buffer[v] *= factor;
      std::memcpy(values + first, buffer, count * sizeof(double));
    }
  });
}
