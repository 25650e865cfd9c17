# From the repository's root:  docker build -f docker/Dockerfile -t pdecontrol .
FROM --platform=linux/amd64 python:3.12-slim-bookworm

# Forms are compiled when a problem is built.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

# DOLFINx's wheel expects a virtual environment of its own.
RUN python -m venv /opt/pdecontrol
ENV PATH=/opt/pdecontrol/bin:$PATH

COPY . /tmp/source
RUN pip install --no-cache-dir /tmp/source && rm -rf /tmp/source

WORKDIR /data
CMD ["pdecontrol", "demo", "semilinear"]
