site_name: pdtn
theme:
  name: readthedocs
  # It would be loaded from elsewhere.
  highlightjs: false
hooks: [.ci/site.py]
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - pdtn: README.md
  - Start:
      - Install: install.md
      - The idea: idea.md
      - A satellite study: tutorials/study.md
      - Breaking convergence: tutorials/convergence.md
      - Rehearsing an application: tutorials/rehearsal.md
      - Three devices: tutorials/devices.md
  - Studies:
      - Commands: commands.md
      - Python: python.md
      - The scenario file: scenario.md
      - Orbits and movement: sources.md
      - Timetables: timetables.md
      - Traces and contact plans: contact-files.md
      - Rates and buffers: rates-and-buffers.md
      - Shared risks: risks.md
      - Guarantees: guarantees.md
      - The report: report.md
      - The run folder: run-folder.md
      - Clusters: cluster.md
  - Routing:
      - Policies: policies.md
      - Intervals and comparisons: statistics.md
      - Contact plans: scheduled.md
      - Contact Graph Routing: cgr.md
      - Learning from a trace: learning.md
      - The model: model.md
  - Emulation:
      - Faults and convergence: faults.md
      - Containers: containers.md
      - Rehearsal: rehearsal.md
  - Devices:
      - Real devices: devices.md
      - Applications: applications.md
      - The MQTT bridge: bridge.md
      - Power cycles and clocks: clocks.md
      - The store: device-store.md
  - About:
      - Performance: performance.md
      - Limits: limits.md
      - Glossary: glossary.md
      - Changelog: CHANGELOG.md
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
      - Protocol: protocol.md
