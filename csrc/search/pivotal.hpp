// Declares the local pivotal method, which draws a spatially balanced sample (Grafström, Lundström
// and Schelin 2012).
#pragma once

#include "search/tree.hpp"

namespace fpcore {

// Draws a sample with the given inclusion probabilities. Two undecided sites that are each other's
// nearest neighbours compete for the sum of their probabilities, until every probability is 0 or 1.
// Each contest uses up one of the uniform random numbers.
void local_pivotal(const Tree& tree,
                   const double* probabilities,  // (sites), with a whole sum
                   const double* uniforms,       // (sites)
                   bool* chosen,                 // (sites)
                   const Workers& workers);

}  // namespace fpcore
