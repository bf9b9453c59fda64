# The testbed for machines that do not run Linux. docs/install.md has the command that runs it.
ARG BASE=debian:12-slim
FROM $BASE
ENV LANG=C.UTF-8 PATH=/opt/cluspr/.venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
WORKDIR /opt/cluspr
COPY . .
RUN apt-get -qq update \
    && DEBIAN_FRONTEND=noninteractive apt-get -qq install -y --no-install-recommends \
        ca-certificates curl iputils-ping python3 python3-venv socat >/dev/null \
    && scripts/setup.sh \
    && rm -rf /var/lib/apt/lists/* /root/.cache
WORKDIR /data
EXPOSE 8081
ENTRYPOINT ["/opt/cluspr/scripts/container_entry.sh"]
CMD ["--hold"]
