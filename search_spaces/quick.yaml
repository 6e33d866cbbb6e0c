# A task here has 166 updates where the paper's has 2,000, so the periods are shorter than the paper's.
name: quick
description: All six methods on a sample of 5,000 MNIST digits. It shows the effect and is not the paper's result.
setting: mnist-small-ln
set: {dataset: digits, tasks: 300}
seeds: {search: 2, final: 5}
stages:
  base:
    method: base
    grid:
      lr: [0.1, 0.03, 0.01]
  l2:
    method: l2
    inherit: base
    grid:
      decay: [1e-3, 1e-4, 1e-5]
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid:
      noise_variance: [1e-5, 1e-7, 1e-9]
  cbp:
    method: cbp
    inherit: base
    set: {maturity_threshold: 100}
    grid:
      replacement_rate: [1e-2, 1e-3, 1e-4]
  redo:
    method: redo
    inherit: base
    set: {period: 512}
    grid:
      threshold: [0.01, 0.1, 1.0]
  swr:
    method: swr
    inherit: base
    grid:
      period: [128, 256, 512]
      factor: [1e-5, 1e-3]
