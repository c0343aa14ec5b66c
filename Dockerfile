FROM python:3.11.13-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/saga-monitor \
    && /opt/saga-monitor/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --create-home saga && install -d -o saga /var/lib/saga-monitor
COPY --from=build /opt/saga-monitor /opt/saga-monitor
ENV PATH=/opt/saga-monitor/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    SAGA_MONITOR_DATA_DIR=/var/lib/saga-monitor
USER 10001
WORKDIR /home/saga
EXPOSE 8000
CMD ["saga-monitor", "up", "--host", "0.0.0.0"]
