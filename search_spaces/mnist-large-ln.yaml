# The grids and winners of Table 2 in "Reinitializing weights vs units for maintaining plasticity in
# neural networks". `decay` is the paper's step size times its regularization factor.
name: mnist-large-ln
description: Permuted MNIST with three hidden layers of 100 units and layer norm.
setting: mnist-large-ln
set: {tasks: 1000}
seeds: {search: 10, final: 30}
stages:
  base:
    method: base
    grid:
      lr: [0.5, 0.1, 0.05, 0.01, 0.005, 0.001, 0.0005]
      layer_norm: [before, after]
    paper: {lr: 0.1, layer_norm: after}
  l2:
    method: l2
    inherit: base
    grid:
      decay: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
    paper: {decay: 1e-5}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid:
      noise_variance: [1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
    paper: {noise_variance: 1e-7}
  cbp:
    method: cbp
    inherit: base
    grid:
      replacement_rate: [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
      maturity_threshold: [1, 5, 10, 50, 100, 500]
    paper: {replacement_rate: 1e-2, maturity_threshold: 1}
  redo:
    method: redo
    inherit: base
    grid:
      period: [8, 16, 32, 64, 128]
      threshold: [1e-4, 1e-3, 1e-2, 1e-1, 1.0]
    paper: {period: 8, threshold: 1e-1}
  swr:
    method: swr
    inherit: base
    set: {utility: gradient, pruning: threshold, reinit: resample}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    paper: {period: 2048, factor: 1e-5}
  swr-gradient-threshold-mean:
    method: swr
    inherit: base
    label: SWR (gradient, threshold, mean)
    set: {utility: gradient, pruning: threshold, reinit: mean}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    paper: {period: 4096, factor: 1e-3}
  swr-gradient-proportional-resample:
    method: swr
    inherit: base
    label: SWR (gradient, proportional, resample)
    set: {utility: gradient, pruning: proportional, reinit: resample}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [0.05, 0.1, 0.2, 0.4, 0.8]
    paper: {period: 2048, factor: 0.1}
  swr-gradient-proportional-mean:
    method: swr
    inherit: base
    label: SWR (gradient, proportional, mean)
    set: {utility: gradient, pruning: proportional, reinit: mean}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [0.05, 0.1, 0.2, 0.4, 0.8]
    paper: {period: 512, factor: 0.05}
