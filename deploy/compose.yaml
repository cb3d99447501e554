# A scheduler and workers that speak TLS on a network of their own. From this folder:
#   ./make-certificates.sh certificates && mkdir -p data && export STVOL_USER="$(id -u):$(id -g)"
#   docker compose up --detach --build --scale worker=4
#   docker compose run --rm driver stvol fit prices.csv --scheduler tls://scheduler:8786 --out fit.zarr
name: stvol

x-common: &common
  image: stvol
  user: ${STVOL_USER:-1000:1000}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  environment:
    HOME: /tmp
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/scheduler.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /run/secrets/scheduler.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/worker.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /run/secrets/worker.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/client.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /run/secrets/client.key

services:
  scheduler:
    <<: *common
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: dask scheduler --protocol tls --host scheduler --port 8786 --dashboard-address 127.0.0.1:8787
    secrets: [ca.pem, scheduler.pem, scheduler.key]

  worker:
    <<: *common
    command: dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 2GB --dashboard-address 127.0.0.1:0
    depends_on: [scheduler]
    secrets: [ca.pem, worker.pem, worker.key]
    volumes: ["./data:/data"]

  driver:
    <<: *common
    profiles: [driver]
    secrets: [ca.pem, client.pem, client.key]
    volumes: ["./data:/data"]

secrets:
  ca.pem: { file: certificates/ca.pem }
  scheduler.pem: { file: certificates/scheduler.pem }
  scheduler.key: { file: certificates/scheduler.key }
  worker.pem: { file: certificates/worker.pem }
  worker.key: { file: certificates/worker.key }
  client.pem: { file: certificates/client.pem }
  client.key: { file: certificates/client.key }
