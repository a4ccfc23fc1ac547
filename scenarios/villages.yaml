# Five hill villages have no network. Their clinics' records ride to the hospital on whatever passes.
# Time 0 is midnight before a Monday, and the timetable repeats daily or weekly.
format: 1
step: 1h
duration: 2w
trials: 5
routing: {policy: ranked}

links:
  # The valley bus runs every day: out in the morning, back by evening. Now and then it skips a stop.
  - between: [valley-bus, depot]
    period: 1d
    windows: [{start: 6h, end: 7h}, {start: 18h, end: 20h}]
  - between: [valley-bus, ashford]
    period: 1d
    windows: [{start: 8h, end: 9h, probability: 0.9}, {start: 16h, end: 17h, probability: 0.8}]
  - between: [valley-bus, brookside]
    period: 1d
    windows: [{start: 10h, end: 11h, probability: 0.8}, {start: 14h, end: 15h, probability: 0.7}]
  - between: [valley-bus, market]
    period: 1d
    windows: [{start: 12h, end: 13h, probability: 0.9}]

  # The ridge bus climbs on Tuesdays and Fridays, if the road is open.
  - between: [ridge-bus, market]
    period: 1w
    windows: [{start: 31h, end: 32h}, {start: 41h, end: 42h}, {start: 103h, end: 104h}, {start: 113h, end: 114h}]
  - between: [ridge-bus, cragtop]
    period: 1w
    windows: [{start: 34h, end: 36h, probability: 0.7}, {start: 106h, end: 108h, probability: 0.7}]
  - between: [ridge-bus, dunmoor]
    period: 1w
    windows: [{start: 37h, end: 39h, probability: 0.5}, {start: 109h, end: 111h, probability: 0.6}]

  # The nurse rides out once on Wednesday or Thursday, and is at the hospital on Friday morning.
  - between: [nurse, dunmoor]
    period: 1w
    once: [{start: 56h, end: 90h, probability: 0.85}]
  - between: [nurse, eastfell]
    period: 1w
    once: [{start: 56h, end: 90h, probability: 0.9}]
  - between: [nurse, hospital]
    period: 1w
    windows: [{start: 104h, end: 108h}]

  # Herders cross between the high villages, and a radio sometimes gets through to the market.
  - {between: [eastfell, cragtop], profile: 0.02}
  - {from: eastfell, to: market, profile: 0.01}

  - {between: [depot, hospital], profile: 1}

traffic:
  - {pattern: all-to-one, to: hospital, count: 40, end: 1w, size: 20kB, lifetime: 5d}
  - {from: hospital, to: dunmoor, at: 9h, every: 1d, count: 7, size: 2kB, lifetime: 1w}
