# One image for every bodyhub service. Build it from the repository's root.
FROM python:3.11.14-slim-bookworm AS build
RUN python -m venv /opt/bodyhub
WORKDIR /source
COPY requirements.txt ./
RUN /opt/bodyhub/bin/pip install --no-cache-dir --require-hashes -r requirements.txt
COPY . ./
RUN /opt/bodyhub/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11.14-slim-bookworm
COPY --from=build /opt/bodyhub /opt/bodyhub
# A new volume takes the owner of the folder that it is mounted on.
RUN groupadd --gid 10001 bodyhub \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /tmp bodyhub \
    && install -d -o bodyhub -g bodyhub -m 700 /var/lib/bodyhub/data /var/lib/bodyhub/broker
ENV PATH=/opt/bodyhub/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER 10001:10001
CMD ["bodyhub", "--help"]
