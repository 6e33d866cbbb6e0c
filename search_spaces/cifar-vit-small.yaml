# The pipeline of cifar-vit for a CPU. A run has 2,000 updates where the paper's has 525,000, so periods are
# shorter and rates higher. In so short a run no unit falls much below 0.4 of its layer's mean activation, which is
# why ReDo's threshold is far above the paper's.
name: cifar-vit-small
description: A reduced study with a small Vision Transformer on 20 classes. It is not the paper's result.
setting: cifar-vit
set:
  tasks: 4
  epochs: 8
  patch: 8
  blocks: 2
  heads: 2
  width: 64
  mlp_width: 128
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
    set: {maturity_threshold: 50}
    seeds: {search: 1, final: 0}
    optuna:
      trials: 3
      space:
        replacement_rate: {log: [2e-4, 2e-3]}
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
        period: {choice: [32, 64, 128]}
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
        period: {choice: [32, 64, 128]}
  swr:
    method: swr
    inherit: swr-range
    grid:
      factor: {around: swr-range, times: [0.5, 1, 2]}
