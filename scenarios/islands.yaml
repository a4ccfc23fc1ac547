# A bird observatory on an outer island sends its counts to the mainland on whatever boat sails.
# The same report goes five times, each with a stronger guarantee, to show what certainty costs.
# Time 0 is midnight, and the timetable repeats daily.
format: 1
step: 1h
duration: 2d
trials: 50
routing: {policy: ranked}

links:
  # The ferry is the best bet, but it does not call in a heavy swell.
  - {between: [observatory, ferry], period: 1d, windows: [{start: 9h, end: 10h, probability: 0.8}]}
  - {between: [ferry, harbour], period: 1d, windows: [{start: 13h, end: 15h, probability: 0.9}]}
  - {between: [harbour, mainland], profile: 1}

  # A trawler may pass at some hour of the morning, and lands its catch at night.
  - {between: [observatory, trawler], period: 1d, once: [{start: 6h, end: 12h, probability: 0.7}]}
  - {between: [trawler, fish-dock], period: 1d, windows: [{start: 19h, end: 22h, probability: 0.9}]}
  - {between: [fish-dock, mainland], profile: 0.6}

  # The mail boat goes only as far as the middle island, which has an evening flight.
  - {between: [observatory, mail-boat], period: 1d, windows: [{start: 11h, end: 12h, probability: 0.75}]}
  - {between: [mail-boat, midholm], period: 1d, windows: [{start: 14h, end: 16h, probability: 0.9}]}
  - {between: [midholm, plane], period: 1d, windows: [{start: 17h, end: 18h, probability: 0.7}]}
  - {from: plane, to: mainland, period: 1d, windows: [{start: 19h, end: 20h}]}

  # A yacht is sometimes about, and puts in at the ferry's harbour.
  - {between: [observatory, yacht], period: 1d, once: [{start: 10h, end: 16h, probability: 0.4}]}
  - {between: [yacht, harbour], period: 1d, windows: [{start: 18h, end: 21h, probability: 0.8}]}

  # In still weather the radio reaches the mainland.
  - {from: observatory, to: mainland, profile: 0.01}

traffic:
  - {from: observatory, to: mainland, at: 6h, lifetime: 18h, guarantee: "P(delay <= 18h) >= 0.7"}
  - {from: observatory, to: mainland, at: 6h, lifetime: 18h, guarantee: "P(delay <= 18h) >= 0.85"}
  - {from: observatory, to: mainland, at: 6h, lifetime: 18h, guarantee: "P(delay <= 18h) >= 0.93"}
  - {from: observatory, to: mainland, at: 6h, lifetime: 18h, guarantee: "P(delay <= 18h) >= 0.95"}
  - {from: observatory, to: mainland, at: 6h, lifetime: 18h, guarantee: "P(delay <= 18h) >= 0.99"}
