"""What every sampler shares: priors, Metropolis steps, chains and their diagnostics."""
