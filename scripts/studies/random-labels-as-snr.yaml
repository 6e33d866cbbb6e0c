# L2 and ReDo on random labels, nearer to the protocol of "Self-Normalized Resets for Plasticity in Continual Learning":
# 100 tasks, and Flax's initial weights. Its program adds λ‖w‖² to the loss, which is a decay of 2 × lr × λ.
name: random-labels-as-snr
description: L2 and ReDo on random labels for 100 tasks, with SGD at 0.01 and LeCun's initial weights.
setting: random-labels
set: {lr: 0.01, tasks: 100, init: lecun}
seeds: {final: 1}
stages:
  l2: {method: l2, label: "L2, λ = 0.01", set: {decay: 2e-4}}
  redo-low: {method: redo, label: "ReDo, threshold 0.01", set: {period: 30000, threshold: 0.01}}
  l2-weak: {method: l2, label: "L2, λ = 0.001", set: {decay: 2e-5}}
  redo: {method: redo, label: "ReDo, threshold 0.1", set: {period: 30000, threshold: 0.1}}
  # A task has 30,000 updates, so the two above act just as it ends. These act in the middle of tasks too.
  redo-often: {method: redo, label: "ReDo, period 7,000", set: {period: 7000, threshold: 0.1}}
  redo-seldom: {method: redo, label: "ReDo, period 70,000", set: {period: 70000, threshold: 0.1}}
