name: board-slow-regression
description: Slowly-changing regression at full length, with SGD.
setting: slow-regression
seeds: {search: 5, final: 100}  # the published protocol's number; 20 cannot show the base system's loss
stages:
  base:
    method: base
    grid: {lr: [3e-4, 1e-3, 3e-3]}
  reset:
    method: reset
    grid: {lr: [0.003, 0.01, 0.03]}
  l2:
    method: l2
    grid: {lr: [0.001, 0.003, 0.01, 0.03], decay: [1e-6, 1e-5, 1e-4, 1e-3]}
  l2_init:
    method: l2_init
    grid: {lr: [0.003, 0.01, 0.03], decay: [1e-5, 1e-4, 1e-3]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-8, 1e-7, 1e-6, 1e-5, 1e-4]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {lr: [0.003, 0.01, 0.03], replacement_rate: [1e-5, 1e-4, 1e-3]}
  redo:
    method: redo
    set: {threshold: 0.1}
    grid: {lr: [0.003, 0.01, 0.03], period: [300, 3000, 30000, 100000]}
  swr:
    method: swr
    set: {factor: 1e-4}
    grid: {lr: [0.003, 0.01, 0.03], period: [300, 3000, 30000, 100000]}
