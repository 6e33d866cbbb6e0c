# The pipeline of cifar-vit in a few minutes, with nothing to download. A flip would turn a digit into
# something else, so there is no augmentation.
name: quick-vit
description: A tiny Vision Transformer on a sample of 5,000 MNIST digits. It is not the paper's result.
setting: cifar-vit
set:
  dataset: digits
  tasks: 5
  classes_per_task: 2
  epochs: 2
  batch_size: 60
  augment: false
  patch: 14
  blocks: 1
  heads: 2
  width: 32
  mlp_width: 64
  dropout: 0.0
  decay: 6e-6
seeds: {search: 1, final: 3, count_search: true}
stages:
  base:
    method: base
    grid:
      lr: [0.01, 0.03, 0.1]
  scratch:
    method: base
    label: Trained from scratch
    inherit: base
    set: {from_scratch: true}
  shrink_perturb-range:
    method: shrink_perturb
    label: Shrink and perturb, random search
    inherit: base
    seeds: {search: 1, final: 0}
    optuna:
      trials: 3
      space:
        noise_variance: {log: [1e-8, 1e-5]}
  shrink_perturb:
    method: shrink_perturb
    inherit: shrink_perturb-range
    grid:
      noise_variance: {around: shrink_perturb-range, times: [0.5, 1, 2]}
  cbp-range:
    method: cbp
    label: Continual backpropagation, random search
    inherit: base
    set: {maturity_threshold: 10}
    seeds: {search: 1, final: 0}
    optuna:
      trials: 3
      space:
        replacement_rate: {log: [1e-3, 5e-3]}
  cbp:
    method: cbp
    inherit: cbp-range
    grid:
      replacement_rate: {around: cbp-range, times: [0.5, 1, 2]}
  redo-range:
    method: redo
    label: ReDo, random search
    inherit: base
    seeds: {search: 1, final: 0}
    optuna:
      trials: 3
      space:
        period: {choice: [16, 32, 64]}
        threshold: {log: [0.6, 0.75]}
  redo:
    method: redo
    inherit: redo-range
    grid:
      period: {around: redo-range, times: [0.5, 1, 2]}
  swr-range:
    method: swr
    label: Selective weight reinitialization, random search
    inherit: base
    seeds: {search: 1, final: 0}
    optuna:
      trials: 3
      space:
        factor: {log: [1e-4, 1e-2]}
        period: {choice: [16, 32, 64]}
  swr:
    method: swr
    inherit: swr-range
    grid:
      factor: {around: swr-range, times: [0.5, 1, 2]}
