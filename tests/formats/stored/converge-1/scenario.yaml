# Written by pdtn: the settings as resolved.
format: 1
step: 1h
duration: 4h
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
topology: {kind: ring, nodes: 4, profile: 0.5}
faults:
  events:
  - at: 1h
    link:
      between: [n0, n1]
      profile: 0.0
