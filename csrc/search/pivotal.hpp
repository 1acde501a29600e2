// The local pivotal method (Grafström, Lundström and Schelin 2012).
#pragma once

#include "search/tree.hpp"

namespace fpcore {

// Mutually nearest undecided sites compete for their joint probability, until all are decided.
void local_pivotal(const Tree& tree,
                   const double* probabilities,  // (sites), with a whole sum
                   const double* uniforms,       // (sites)
                   bool* chosen,                 // (sites)
                   const Workers& workers);

}  // namespace fpcore
