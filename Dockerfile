# Two images. `--target agent` runs nodes, and `--target emulator` is the whole pdtn command.
ARG PYTHON_IMAGE=python:3.13-slim

FROM ${PYTHON_IMAGE} AS base
WORKDIR /pdtn
ENV PYTHONPATH=/pdtn/core:/pdtn/agent:/pdtn/emulator:/pdtn \
    PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 HOME=/tmp \
    PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
COPY pyproject.toml ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > requirements.txt \
    && python -m pip install --only-binary :all: --constraint requirements.txt numpy msgpack msgspec aiomqtt paho-mqtt \
    && install -d -o 10001 -g 10001 /var/lib/pdtn
# Healthy means connected to the broker: 075B is port 1883, and 01 is ESTABLISHED.
HEALTHCHECK --interval=15s --start-period=60s CMD ["grep", "-qs", ":075B 01 ", "/proc/net/tcp", "/proc/net/tcp6"]

FROM base AS agent
COPY core core
COPY agent agent
# A user's own policy imports pdtn.Policy.
COPY pdtn/__init__.py pdtn/
# Importing once compiles what every container would otherwise compile as it starts.
RUN chmod -R a+rX /pdtn && python -c "import pdtn_agent.emulated.host"
USER 10001:10001
CMD ["python", "-m", "pdtn_agent.emulated.host", "/tmp/pdtn/settings.json"]

FROM base AS emulator
RUN python -m pip install --only-binary :all: --requirement requirements.txt
COPY core core
COPY agent agent
COPY emulator emulator
COPY pdtn pdtn
RUN chmod -R a+rX /pdtn && python -c "import pdtn.api.emulation"
USER 10001:10001
ENTRYPOINT ["python", "-m", "pdtn"]
