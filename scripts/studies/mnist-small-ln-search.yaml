# The three grids that the paper's Figure 9 compares, at the step size and layer norm that won its search. A verdict
# needs three seeds at every point, so they are not raced.
name: mnist-small-ln-search
description: The grids of CBP, ReDo and SWR in the small network with layer norm.
setting: mnist-small-ln
set: {tasks: 1000, lr: 0.1, layer_norm: after}
seeds: {search: 3, final: 0}
stages:
  cbp:
    method: cbp
    grid:
      replacement_rate: [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
      maturity_threshold: [1, 5, 10, 50, 100, 500]
    paper: {replacement_rate: 1e-5, maturity_threshold: 1}
  redo:
    method: redo
    grid:
      period: [512, 1024, 2048, 4096, 8192]
      threshold: [1e-4, 1e-3, 1e-2, 1e-1, 1.0]
    paper: {period: 8192, threshold: 1.0}
  swr:
    method: swr
    set: {utility: gradient, pruning: threshold, reinit: resample}
    grid:
      period: [256, 512, 1024, 2048, 4096]
      factor: [1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    paper: {period: 2048, factor: 1e-6}
