name: board-random-labels
description: Random labels at full length, with SGD.
setting: random-labels
seeds: {search: 1, final: 3}
stages:
  base:
    method: base
    grid: {lr: [0.001, 0.002, 0.005]}
  reset:
    method: reset
    grid: {lr: [0.1, 0.2, 0.3]}
  l2:
    method: l2
    grid: {lr: [0.02, 0.05, 0.1], decay: [3e-5, 1e-4, 3e-4]}
  l2_init:
    method: l2_init
    grid: {lr: [0.02, 0.05, 0.1], decay: [3e-5, 1e-4, 3e-4]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-8, 1e-7, 1e-6]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {lr: [0.02, 0.05, 0.1], replacement_rate: [1e-5, 5e-5, 3e-4]}
  redo:
    method: redo
    set: {threshold: 0.1}
    grid: {lr: [0.02, 0.05, 0.1], period: [1000, 5000, 30000]}
  swr:
    method: swr
    set: {factor: 1e-4}
    grid: {lr: [0.02, 0.05, 0.1], period: [10000, 30000, 100000]}
