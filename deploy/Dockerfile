# From the project's root: docker build -f deploy/Dockerfile -t stvol .
FROM python:3.11.14-slim-bookworm

COPY deploy/requirements.txt /tmp/source/
RUN pip install --no-cache-dir --requirement /tmp/source/requirements.txt
COPY pyproject.toml README.md LICENSE /tmp/source/
COPY stvol /tmp/source/stvol
RUN pip install --no-cache-dir --no-deps /tmp/source \
    && rm -r /tmp/source \
    && useradd --uid 1000 --create-home stvol \
    && install -d -o stvol /data

# Kernels are compiled for the processor that runs them, so they are cached at run time.
ENV NUMBA_CACHE_DIR=/tmp/kernels
USER 1000
WORKDIR /data
CMD ["stvol", "--help"]
