name: board-permuted-labels
description: Permuted labels at full length, with Adam.
setting: permuted-labels
set: {optimizer: adamw}
seeds: {search: 1, final: 5}
stages:
  base:
    method: base
    grid: {lr: [1e-4, 3e-4, 1e-3]}
  reset:
    method: reset
    grid: {lr: [0.003, 0.005, 0.01]}
  l2:
    method: l2
    grid: {lr: [3e-4, 1e-3, 3e-3], decay: [1e-4, 3e-4, 1e-3]}
  l2_init:
    method: l2_init
    grid: {lr: [1e-3, 3e-3, 1e-2], decay: [1e-3, 3e-3, 1e-2]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-7, 1e-6, 1e-5, 1e-4, 1e-3]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {lr: [3e-3, 1e-2, 3e-2], replacement_rate: [1e-3, 1e-2, 1e-1]}
  redo:
    method: redo
    set: {threshold: 0.1}
    grid: {lr: [1e-3, 3e-3, 1e-2], period: [100, 300, 1000]}
  swr:
    method: swr
    set: {factor: 1e-4}
    grid: {lr: [1e-3, 3e-3, 1e-2], period: [100, 300, 1000]}
