// Builds the sparse matrices of covariance tapering (Kaufman, Schervish and Nychka 2008), which
// hold only the pairs of points within a radius.

// Computes the squared distances from every row to its candidate columns: those within the radius
// of the box of the row's leaf.
//
// It calls visit(row, found, candidates, vectors, squares) on one block of candidates after
// another, in ascending order of column if kSorted is set. `found` is a counter for the visitor's
// use, which starts at zero for each row. Spare lanes of squares (vectors) hold radius^2, and so
// never count.
template <bool kSorted, class Visit>
void scan_candidates(const Tree& rows, const Tree& columns, double radius, const Workers& workers,
                     Visit visit) {
  const Size leaves = static_cast<Size>(rows.leaves.size());
  workers.run_ranges(leaves, 32, 200.0 * rows.size(), [&](Size begin, Size end) {
    std::vector<Site> candidates;
    std::vector<Site> sorted;
    std::vector<std::uint64_t> keys;
    std::vector<Size> found_by_row;
    Vec squares[Block::kVectors];
    for (Size k = begin; k < end; ++k) {
      const Tree::Node& leaf = rows.nodes[rows.leaves[k]];
      candidates.clear();
      columns.sites_near(leaf.box, radius * radius, candidates);
      const Size count = static_cast<Size>(candidates.size());
      if constexpr (kSorted) {
        // A key holds the column in its high half and the position in its low half.
        keys.resize(count);
        sorted.resize(count);
        for (Size j = 0; j < count; ++j) {
          keys[j] = std::uint64_t(candidates[j].index) << 32 | j;
        }
        std::sort(keys.begin(), keys.end());
        for (Size j = 0; j < count; ++j) {
          sorted[j] = candidates[keys[j] & 0xFFFFFFFF];
        }
        candidates.swap(sorted);
      }
      found_by_row.assign(leaf.size(), 0);
      for (Size j = 0; j < count; j += Block::kPoints) {
        const Block block(&candidates[j], std::min(Block::kPoints, count - j), columns.dims);
        for (Index i = leaf.begin; i < leaf.end; ++i) {
          block.squares_from(rows.sites[i].x, squares);
          std::fill(scalars(squares) + block.size, scalars(squares + block.vectors),
                    radius * radius);
          visit(rows.sites[i].index, found_by_row[i - leaf.begin], &candidates[j], block.vectors,
                squares);
        }
      }
    }
  });
}

// Sets out (rows) to the number of columns that lie within the radius of each row.
inline void count_within(const Tree& rows, const Tree& columns, double radius, std::int64_t* out,
                         const Workers& workers) {
  std::fill_n(out, rows.size(), 0);
  const auto count = [=](Index row, Size& found, const Site*, Size vectors, Vec* squares) {
    Vec inside{};
    for (Size v = 0; v < vectors; ++v) {
      inside += squares[v] < radius * radius ? splat(1.0) : Vec{};
    }
    found += static_cast<Size>(sum_lanes(inside));
    out[row] = found;
  };
  scan_candidates<false>(rows, columns, radius, workers, count);
}

// Fills a compressed sparse row matrix, in which row i starts at offsets[i]. `indices` receives the
// columns within the radius, in ascending order, and `out` their squared distances.
inline void pairs_within(const Tree& rows, const Tree& columns, double radius,
                         const std::int64_t* offsets, Index* indices, double* out,
                         const Workers& workers) {
  const auto fill = [=](Index row, Size& found, const Site* candidates, Size vectors,
                        Vec* squares) {
    const Size end = offsets[row + 1];
    Size next = offsets[row] + found;
    for (Size word = 0; word < vectors; word += 64 / kLanes) {
      // Each bit tells whether one of 64 candidates lies within the radius.
      std::uint64_t inside = 0;
      for (Size v = word; v < std::min(vectors, word + 64 / kLanes); ++v) {
        inside |= std::uint64_t{below(squares[v], splat(radius * radius))} << (v - word) * kLanes;
      }
      while (inside != 0 && next < end) {
        const Size j = word * kLanes + __builtin_ctzll(inside);
        indices[next] = candidates[j].index;
        out[next] = scalars(squares)[j];
        ++next;
        inside &= inside - 1;  // This clears the lowest bit.
      }
    }
    found = next - offsets[row];
  };
  scan_candidates<true>(rows, columns, radius, workers, fill);
}

// Replaces the squared distances in values (size) by factor times their tapered correlations.
inline void correlate_squares(const Correlation& c, double factor, double* values, Size size,
                              const Workers& workers) {
  workers.run_ranges(size, 256 * Block::kPoints, 2.0 * size, [&](Size begin, Size end) {
    Vec buffer[Block::kVectors] = {};
    for (Size first = begin; first < end; first += Block::kPoints) {
      const Size count = std::min(Block::kPoints, end - first);
      const Size vectors = ceil_div(count, kLanes);
      std::memcpy(buffer, values + first, count * sizeof(double));
      correlate(c, vectors, buffer);
      for (Size v = 0; v < vectors; ++v) {
        buffer[v] *= factor;
      }
      std::memcpy(values + first, buffer, count * sizeof(double));
    }
  });
}
