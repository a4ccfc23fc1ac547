# Written by `pdtn compose`.
#   docker compose up               runs the scenario, leaves a run folder in runs/, and ends
#   docker compose down --volumes   removes the containers, the network and the volumes

x-labels: &labels
  pdtn.compose: ${COMPOSE_PROJECT_NAME:-pdtn}

x-confined: &confined
  labels: *labels
  cap_drop: [ALL]
  security_opt: ["no-new-privileges"]
  dns: 127.0.0.1

# The emulator hands each service its settings and a fresh password through a volume that only the two
# share, and then starts its program. The service ends when the emulator does.
x-waiting: &waiting
  <<: *confined
  user: "10001:10001"
  init: true
  entrypoint:
    - sh
    - -c
    - "until [ -p /mailbox/orders ]; do sleep 0.2; done; sh /mailbox/orders 2>&1 | tee /mailbox/log"

x-agent: &agent
  <<: *waiting
  image: ${COMPOSE_PROJECT_NAME:-pdtn}-agent
  pull_policy: never
  cpus: ${PDTN_CPUS:-1}
  mem_limit: ${PDTN_MEMORY:-2g}

services:
  emulator:
    <<: *confined
    pull_policy: build
    build:
      context: .
      target: emulator
      args:
        PYTHON_IMAGE: ${PDTN_PYTHON_IMAGE:-python:3.13-slim}
    # Root only until it has become the owner of this folder.
    user: "0:0"
    cap_add: [CHOWN, SETGID, SETUID]
    entrypoint: [python, -m, pdtn_emulator.containers.compose_entry]
    command: ["run", "scenarios/paper.yaml", "--launcher", "compose"]
    volumes:
      - ./runs:/pdtn/runs
      - ./scenarios:/pdtn/scenarios:ro
      - ./broker_config:/pdtn/broker_config:ro
      - broker:/mailboxes/broker
      - node-a:/mailboxes/node-a
      - node-b:/mailboxes/node-b
      - node-c:/mailboxes/node-c
      - node-d:/mailboxes/node-d
      - node-e:/mailboxes/node-e
  broker:
    <<: *waiting
    image: ${PDTN_BROKER_IMAGE:-eclipse-mosquitto:2.0}
    volumes: ["broker:/mailbox"]
  node-a:
    <<: *agent
    volumes: ["node-a:/mailbox"]
    pull_policy: build
    build:
      context: .
      target: agent
      args:
        PYTHON_IMAGE: ${PDTN_PYTHON_IMAGE:-python:3.13-slim}
  node-b:
    <<: *agent
    volumes: ["node-b:/mailbox"]
  node-c:
    <<: *agent
    volumes: ["node-c:/mailbox"]
  node-d:
    <<: *agent
    volumes: ["node-d:/mailbox"]
  node-e:
    <<: *agent
    volumes: ["node-e:/mailbox"]

networks:
  default:
    internal: true
    labels: *labels

volumes:
  broker: {labels: *labels}
  node-a: {labels: *labels}
  node-b: {labels: *labels}
  node-c: {labels: *labels}
  node-d: {labels: *labels}
  node-e: {labels: *labels}
