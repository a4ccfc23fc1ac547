# A generated network, for `pdtn converge`. Each seed draws other links; --vary changes its kind and size.
format: 1
step: 15min
duration: 1d
topology: {kind: random, nodes: 20, degree: 4}
traffic:
  - {pattern: all-to-one, to: n0, count: 20, end: 12h}
