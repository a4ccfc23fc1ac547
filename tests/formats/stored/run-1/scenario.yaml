# Written by pdtn: the settings as resolved.
format: 1
step: 1d
duration: 7d
start: 0s
timezone: UTC
seed: 0
trials: 3
routing:
  policy: ranked
  threshold: 0.0
  adverts: always
  noise: 0.0
  options: {}
links:
- between: [a, b]
  profile: [0.75, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0]
- between: [a, d]
  profile: [0.0, 0.0, 0.0, 0.0, 0.3333333333333333, 0.0, 0.0]
- between: [b, c]
  profile: [0.0, 0.0, 0.0, 0.25, 0.5, 0.0, 0.0]
- between: [b, d]
  profile: [0.0, 0.5, 0.0, 0.5, 0.0, 0.0, 0.0]
- between: [c, e]
  profile: [0.0, 0.0, 0.0, 0.0, 0.0, 0.8, 0.5]
- between: [d, e]
  profile: [0.0, 0.0, 0.75, 0.0, 0.0, 1.0, 0.0]
traffic:
- {from: a, to: e, at: 0s, size: 1000}
