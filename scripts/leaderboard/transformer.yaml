name: board-transformer
description: A small transformer's warm start on 20 classes of CIFAR-100.
setting: warm-start
set:
  dataset: cifar100
  classes: 20
  model: vit
  patch: 8
  blocks: 2
  heads: 2
  width: 64
  mlp_width: 128
  warm_epochs: 100
  epochs: 10
  batch_size: 100
  clip: 0
select: {last: 0.5}
seeds: {search: 1, final: 5}
stages:
  # As in warm-start-small, these two have 8 seeds: 5 cannot tell them apart.
  base: {method: base, seeds: {final: 8}}
  reset: {method: reset, seeds: {final: 8}}
  l2:
    method: l2
    grid: {decay: [3e-5, 1e-4, 3e-4]}
  l2_init:
    method: l2_init
    grid: {decay: [3e-4, 1e-3, 3e-3]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-9, 1e-8, 1e-7, 1e-6]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {replacement_rate: [1e-5, 1e-4, 1e-3]}
  redo:
    method: redo
    set: {period: 100}
    grid: {threshold: [0.03, 0.1, 0.3, 0.6]}
  swr:
    method: swr
    set: {period: 100}
    grid: {factor: [1e-5, 1e-4, 1e-3]}
