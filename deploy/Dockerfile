FROM python:3.11.14-slim-bookworm

COPY . /usr/src/cellgauge
RUN python -m venv /opt/cellgauge && /opt/cellgauge/bin/pip install --no-cache-dir /usr/src/cellgauge
RUN install -d -o 10001 -g 10001 /var/lib/cellgauge /var/cache/cellgauge

USER 10001:10001
WORKDIR /var/lib/cellgauge
# Workers scale as processes, so more threads in each would only compete.
ENV PATH=/opt/cellgauge/bin:$PATH HOME=/var/lib/cellgauge XDG_CACHE_HOME=/var/cache/cellgauge OMP_NUM_THREADS=1

# The model of the simulated fleet. Real cells need their own, mounted beside it.
RUN cellgauge fit --simulated --estimators fused --out /var/lib/cellgauge/simulated

ENTRYPOINT ["cellgauge"]
CMD ["--help"]
