"""Runs in containers: on one Docker engine, on a swarm, or under Compose."""
