# Six methods on random labels at full length, for the comparison with published accuracies in docs/baselines.md.
#
# Nothing is searched. L2, L2 Init, shrink and perturb and ReDo take the SGD winners in Table 3 of Kumar, Marklund and Van Roy,
# "Maintaining Plasticity in Continual Learning via Regenerative Regularization". Their λ = 0.01 is a decay of lr × λ.
# Their noise is 0.01 × a fresh initial weight, a variance of 4e-8 in the first layer and 3e-7 in the others; ours is one number.
name: random-labels-full
description: Six methods on random labels for all 50 tasks, with SGD at 0.01.
setting: random-labels
set: {lr: 0.01}
seeds: {final: 2}
stages:
  shrink_perturb: {method: shrink_perturb, set: {decay: 1e-4, noise_variance: 1e-7}}
  redo: {method: redo, set: {period: 30000, threshold: 0.1}}
  l2: {method: l2, set: {decay: 1e-4}}
  l2_init: {method: l2_init, set: {decay: 1e-4}}
  snr: {method: snr}
  base: {method: base}
