name: board-rl
description: PPO on five short levels of CartPole, as in quick-rl.
setting: cartpole
set: {width: 64, iterations: 20, tasks: 5}
seeds: {search: 2, final: 5}
stages:
  # As in quick-rl, these two have 10 seeds: 5 cannot tell them apart in the last level.
  base: {method: base, seeds: {final: 10}}
  reset: {method: reset, seeds: {final: 10}}
  l2:
    method: l2
    grid: {decay: [1e-5, 1e-4, 1e-3, 1e-2]}
  l2_init:
    method: l2_init
    grid: {decay: [1e-5, 1e-4, 1e-3, 1e-2]}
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
    set: {period: 250}
    grid: {threshold: [0.01, 0.03, 0.1]}
  swr:
    method: swr
    set: {period: 250}
    grid: {factor: [1e-5, 1e-4, 1e-3, 1e-2]}
