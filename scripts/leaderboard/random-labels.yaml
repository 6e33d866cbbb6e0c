# Full runs are dear here, so all but the base system and the reset share a step size. Over four tasks on the search
# seed, 0.03 beat 0.01 and 0.1 for each of L2, L2 Init, CBP, ReDo and SWR.
name: board-random-labels
description: Random labels at full length, with SGD.
setting: random-labels
set: {lr: 0.03}
seeds: {search: 1, final: 3}
stages:
  base:
    method: base
    grid: {lr: [3e-4, 0.001, 0.003, 0.01]}
  reset:
    method: reset
    grid: {lr: [0.1, 0.2, 0.5]}
  l2:
    method: l2
    grid: {decay: [3e-5, 1e-4, 3e-4, 1e-3]}
  l2_init:
    method: l2_init
    grid: {decay: [3e-5, 1e-4, 3e-4]}
  shrink_perturb:
    method: shrink_perturb
    inherit: l2
    grid: {noise_variance: [1e-10, 1e-9, 1e-8, 1e-7, 1e-6]}
  cbp:
    method: cbp
    set: {maturity_threshold: 100}
    grid: {replacement_rate: [1e-5, 5e-5, 3e-4]}
  redo:
    method: redo
    set: {threshold: 0.1}
    grid: {period: [1000, 5000, 30000, 100000]}
  swr:
    method: swr
    set: {factor: 1e-4}
    grid: {period: [10000, 30000, 100000]}
