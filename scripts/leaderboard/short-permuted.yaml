name: board-short-permuted
description: Permuted MNIST with short tasks at full length, with SGD.
setting: short-permuted
seeds: {search: 1, final: 5}
stages:
  base:
    method: base
    grid: {lr: [0.01, 0.03, 0.1]}
  reset:
    method: reset
    grid: {lr: [0.1, 0.2, 0.3]}
  l2:
    method: l2
    grid: {lr: [0.03, 0.05, 0.1], decay: [3e-5, 1e-4, 3e-4]}
  l2_init:
    method: l2_init
    grid: {lr: [0.05, 0.1, 0.2], decay: [1e-4, 3e-4, 1e-3]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-9, 1e-8, 1e-7, 1e-6, 1e-5]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {lr: [0.03, 0.05, 0.1], replacement_rate: [1e-4, 1e-3, 1e-2]}
  redo:
    method: redo
    set: {threshold: 0.1}
    grid: {lr: [0.03, 0.05, 0.1], period: [1000, 3000, 10000]}
  swr:
    method: swr
    set: {factor: 1e-4}
    grid: {lr: [0.01, 0.03, 0.05, 0.1], period: [300, 1000, 3000]}
