"""Approximates the posterior of a Bayesian model. `design` builds its estimators on this layer.

| folder | job |
| --- | --- |
| `prior` | learns about a user's prior from its draws: its normalising constant and its nuisance |
| `transforms` | maps theta to coordinates in which its law is roughly standard normal |
| `mixtures` | mixture densities over those coordinates |
| `importance` | importance sampling of the evidence, and the diagnostic of its weights |
| `laplace` | the Laplace approximation |
| `population` | the likelihood of many subjects, with their random effects integrated out |
| `training` | the training loop and the optimisers of every network |
| `amortised` | neural posterior estimation |
| `smc` | sequential Monte Carlo |
| `draws` | a prior that is known only from draws, and the density that is fitted to them |
"""
