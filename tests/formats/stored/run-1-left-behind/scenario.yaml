# Written by pdtn: the settings as resolved.
format: 1
step: 1s
duration: 20s
start: 0s
timezone: UTC
seed: 0
trials: 1
routing:
  policy: ranked
  threshold: 0.0
  adverts: always
  noise: 0.0
  options: {}
links:
- between: [s, d]
  windows:
  - {start: 0s, end: 2.5s}
  rate: 1000B/s
traffic:
- {from: s, to: d, at: 0s, count: 4, size: 1000}
