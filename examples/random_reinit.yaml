name: random-reinit
description: Does SWR's choice of weights matter? It is compared with a random choice, on the sample of MNIST.
setting: mnist-small-ln
plugins: [random_reinit.py]
set: {dataset: digits, tasks: 40}
seeds: {search: 2, final: 5}
stages:
  base:
    method: base
  swr:
    method: swr
    inherit: base
    set: {period: 256}
    grid: {factor: [1e-5, 1e-3, 1e-1]}
  random:
    method: random_reinit
    inherit: base
    set: {period: 256}
    grid: {share: [0.01, 0.1, 0.5]}
