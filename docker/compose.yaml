# A master, two workers and the job: docker compose --file docker/compose.yaml run --rm job
name: survtmle

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  volumes:
    - data:/data  # executors write the results, so every node needs the same folder

services:
  master:
    <<: *node
    entrypoint: [spark-class, org.apache.spark.deploy.master.Master]
    command: [--host, master]
    ports:
      - 127.0.0.1:8080:8080
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('master', 7077))"]
      interval: 3s
      retries: 40

  worker-1: &worker
    <<: *node
    entrypoint: [spark-class, org.apache.spark.deploy.worker.Worker]
    command: [--cores, "1", --memory, 2g, --work-dir, /tmp/work, "spark://master:7077"]
    depends_on:
      master:
        condition: service_healthy

  worker-2: *worker

  job:
    <<: *node
    entrypoint:
      - spark-submit
      - --master=spark://master:7077
      - --properties-file=/opt/survtmle/conf/spark/standalone.conf
      - /opt/survtmle/jobs/run.py
    command: [--config, /opt/survtmle/conf/flights.yaml]
    environment:
      TMPDIR: /data  # the flights come in a zip, which the driver unpacks here for the executors
    depends_on: [worker-1, worker-2]

volumes:
  data:
