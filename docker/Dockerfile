# From the top of the repository: docker build --file docker/Dockerfile --tag survtmle-spark .
FROM python:3.11-slim-bookworm

# libgomp1 is for LightGBM; Spark's scripts call ps.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless libgomp1 procps \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home survtmle \
    && install -d -o survtmle /data

WORKDIR /opt/survtmle
COPY pyproject.toml README.md ./
COPY survtmle_spark survtmle_spark
ENV PATH=/opt/survtmle/env/bin:$PATH
# The pyspark is the newest that the Delta connector supports.
RUN --mount=type=cache,target=/root/.cache \
    python -m venv env \
    && env/bin/pip install uv \
    && env/bin/uv pip install --python env ".[demo,delta]" "pyspark==4.2.0" "pandas<3"
COPY jobs/run.py jobs/
COPY conf conf

USER 10001
WORKDIR /data
ENTRYPOINT ["survtmle"]
CMD ["demo"]
