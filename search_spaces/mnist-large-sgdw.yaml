# The grids and winners of Table 4 in "Reinitializing weights vs units for maintaining plasticity in
# neural networks". `decay` is the paper's step size times its regularization factor.
name: mnist-large-sgdw
description: Permuted MNIST with three hidden layers of 100 units, trained by SGDW with momentum.
setting: mnist-large-sgdw
set: {tasks: 1000}
seeds: {search: 10, final: 30}
stages:
  base:
    method: base
    grid:
      lr: [1e-2, 5e-3, 1e-3, 5e-4, 1e-4, 5e-5, 1e-5, 5e-6, 1e-6, 5e-7, 1e-7]
      momentum: [0.9, 0.99, 0.999]
    paper: {lr: 5e-3, momentum: 0.9}
  l2:
    method: l2
    inherit: base
    grid:
      decay: [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
    paper: {decay: 1e-4}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid:
      noise_variance: [1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9]
    paper: {noise_variance: 1e-7}
  cbp:
    method: cbp
    inherit: base
    grid:
      replacement_rate: [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
      maturity_threshold: [1, 5, 10, 50, 100, 500]
    paper: {replacement_rate: 1e-3, maturity_threshold: 1}
  redo:
    method: redo
    inherit: base
    grid:
      period: [8, 16, 32, 64, 128]
      threshold: [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
    paper: {period: 8, threshold: 1e-3}
  swr:
    method: swr
    inherit: base
    set: {utility: gradient, pruning: threshold, reinit: resample}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    paper: {period: 2048, factor: 1e-6}
