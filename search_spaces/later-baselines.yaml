# The paper's six methods, on the middle of its grids, beside three later ones and a fresh network for each
# task. Each searches the step size itself: a short study gives the base system a low one, which would hold back
# any method that inherited it.
name: later-baselines
description: The six methods beside L2 Init, UPGD, weight clipping and a full reset, on the small network.
setting: mnist-small
set: {tasks: 1000}
seeds: {search: 10, final: 30}
stages:
  base:
    method: base
    grid:
      lr: [0.1, 0.05, 0.01, 0.005]
  l2:
    method: l2
    grid:
      lr: [0.1, 0.05, 0.01]
      decay: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid:
      noise_variance: [1e-6, 1e-7, 1e-8, 1e-9, 1e-10]
  cbp:
    method: cbp
    grid:
      lr: [0.1, 0.05, 0.01]
      replacement_rate: [1e-2, 1e-3, 1e-4, 1e-5]
      maturity_threshold: [5, 50, 500]
  redo:
    method: redo
    grid:
      lr: [0.1, 0.05, 0.01]
      period: [8, 32, 128]
      threshold: [1e-4, 1e-3, 1e-2, 1e-1]
  swr:
    method: swr
    grid:
      lr: [0.1, 0.05, 0.01]
      period: [1024, 2048, 4096]
      factor: [1e-6, 1e-5, 1e-4, 1e-3]
  l2_init:
    method: l2_init
    grid:
      lr: [0.1, 0.05, 0.01]
      decay: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
  upgd:
    method: upgd
    grid:
      lr: [0.1, 0.05, 0.01]
      beta: [0.99, 0.9999]
      sigma: [1e-3, 1e-2, 1e-1]
      decay: [1e-3, 1e-4, 1e-5]
  weight_clipping:
    method: weight_clipping
    grid:
      lr: [0.1, 0.05, 0.01]
      kappa: [1, 2, 3, 4, 5, 10]
  reset:
    method: reset
    grid:
      lr: [0.2, 0.1, 0.05, 0.01]
