# cifar-vit for a CPU, with as much decay over a whole run as the paper's. A run has 13,750 updates where the
# paper's has 525,000, so whatever acts per update is the paper's winner times 38.2, and periods and ages are
# divided by that. Only the step size is searched: as in the paper, on all classes at once and with standard layer norm.
name: cifar-vit-matched
description: A small Vision Transformer on 20 classes, whose decay times updates is the paper's. It is not the paper's result.
setting: cifar-vit
set:
  epochs: 25
  patch: 8
  blocks: 2
  heads: 2
  width: 64
  mlp_width: 128
  dropout: 0.0
seeds: {search: 1, final: 3}
stages:
  step-size:
    method: base
    label: All classes at once
    set: {tasks: 1, classes_per_task: 20, layer_norm: standard, decay: 7.64e-5}
    seeds: {final: 0}
    grid:
      lr: [0.01, 0.03, 0.1, 0.3]
  base-standard:
    method: base
    label: Base system, standard layer norm
    inherit: step-size
    set: {tasks: 10, classes_per_task: 2}
  scratch-standard:
    method: base
    label: From scratch, standard layer norm
    inherit: base-standard
    set: {from_scratch: true}
  base:
    method: base
    inherit: base-standard
    set: {layer_norm: reparameterized, decay: 2.29e-4}
  scratch:
    method: base
    label: Trained from scratch
    inherit: base
    set: {from_scratch: true}
  shrink_perturb:
    method: shrink_perturb
    inherit: base
    set: {noise_variance: 3.82e-7}
  cbp:
    method: cbp
    inherit: base
    set: {replacement_rate: 3.82e-6, maturity_threshold: 262}
  redo:
    method: redo
    inherit: base
    set: {period: 3, threshold: 5e-4}
  swr:
    method: swr
    inherit: base
    set: {period: 3, factor: 5e-4}
