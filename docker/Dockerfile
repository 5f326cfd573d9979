# Any Debian 13 image will do: its Python 3.13 and glibc suit the DOLFINx wheel.
ARG BASE=debian:13-slim

# Empty unless replaced by `--build-context wheels=FOLDER`, to install without a package index.
FROM scratch AS wheels
WORKDIR /empty

FROM ${BASE}

# DOLFINx compiles forms at run time, so the compiler stays in the image.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 rb

# One machine needs no other transport, and probing a host's network cards can crash MPI.
ENV UCX_TLS=self,sm,tcp

WORKDIR /app
COPY pyproject.toml run README.md LICENSE ./
COPY rb_dolfinx rb_dolfinx
# Any user may write the two folders, so that the container can run under the host user's id.
RUN --mount=type=bind,from=wheels,target=/wheels \
    if ls /wheels/*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && ./run setup \
    && rm -rf .cache \
    && install -d -m 1777 .cache results
COPY . .

USER 1000:1000
ENV HOME=/tmp USER=rb
ENTRYPOINT ["./run"]
CMD ["demo"]
