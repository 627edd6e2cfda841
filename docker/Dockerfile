# Build from the repository's root: docker build -f docker/Dockerfile -t dr-aggregator .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY dr_aggregator dr_aggregator
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir .

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
# A new volume takes its owner from the folder on which it is mounted.
RUN useradd --create-home --uid 1000 app && install -d -o app -g app /results /cache
# Numba cannot keep its compiled kernels beside the package, which belongs to root.
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/cache PYTHONUNBUFFERED=1
USER app
WORKDIR /results
ENTRYPOINT ["dr-aggregator"]
CMD ["--help"]
