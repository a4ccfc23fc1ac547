# The five-node example of "Predictable Disruption Tolerant Networks and Delivery Guarantees".
# One step is one day, and step 0 is Monday. A bundle that a sends on Monday reaches e with 45/64.
format: 1
step: 1d
duration: 1w
trials: 20
routing: {policy: ranked}

links:
  - between: [a, b]
    profile: [3/4, 0, 1, 0, 0, 0, 0]
  - between: [a, d]
    profile: [0, 0, 0, 0, 1/3, 0, 0]
  - between: [b, c]
    profile: [0, 0, 0, 1/4, 1/2, 0, 0]
  - between: [b, d]
    profile: [0, 1/2, 0, 1/2, 0, 0, 0]
  - between: [c, e]
    profile: [0, 0, 0, 0, 0, 4/5, 1/2]
  - between: [d, e]
    profile: [0, 0, 3/4, 0, 0, 1, 0]

traffic:
  - {from: a, to: e, at: 0, size: 1kB}
