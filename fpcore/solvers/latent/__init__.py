"""Latent Gaussian models: a normal or Bernoulli response, with η = Xβ plus Gaussian effects."""
