# Three devices, for `pdtn provision`. The camp and the base never meet, and a ferry calls at each twice a day.
# With no addresses, all three listen on 127.0.0.1. For real devices, add for example:
#   nodes: {camp: {address: camp.local}, base: {address: base.local}}
format: 1
step: 30min
duration: 3d
routing: {policy: ranked}
links:
  - between: [camp, ferry]
    period: 1d
    windows: [{start: 8h, end: 9h, probability: 0.9}, {start: 14h, end: 15h, probability: 0.8}]
  - between: [ferry, base]
    period: 1d
    windows: [{start: 11h, end: 12h, probability: 0.95}, {start: 17h, end: 18h, probability: 0.95}]
traffic:
  - {from: camp, to: base, at: 7h, size: 20MB, lifetime: 1d}
