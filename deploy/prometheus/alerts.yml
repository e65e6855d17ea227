# Alerts of one cell drop the worker's labels, so that they keep firing when the cell moves to another worker.
groups:
  - name: cells
    rules:
      - alert: CellLowCharge
        expr: min by (cell_id) (cellgauge_cell_soc) < 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Cell {{ $labels.cell_id }} is at {{ $value | humanizePercentage }} charge."
      - alert: CellNearEndOfLife
        expr: min by (cell_id) (cellgauge_cell_soh) < 0.75
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Cell {{ $labels.cell_id }} has {{ $value | humanizePercentage }} of its rated capacity left."
      # Averaged, so that a loose contact, which comes and goes, is noticed too.
      - alert: CellSensorFault
        expr: max by (cell_id) (avg_over_time(cellgauge_cell_sensor_fault[5m])) > 0.25
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Cell {{ $labels.cell_id }} has a sensor fault; its flags on the SoC topic say which."
      - alert: CellsSilent
        expr: sum(cellgauge_fleet_silent_cells) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Cells that have sent nothing for 10 minutes: {{ $value }}."

  # A finding has waited for its evidence already, so these do not wait again. They are no safety device.
  - name: packs
    rules:
      - alert: PackAbruptChange
        expr: max by (cell_id) (cellgauge_pack_findings{finding="abrupt_change"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "A cell's voltage has left the others' abruptly in pack {{ $labels.cell_id }}."
      - alert: PackFinding
        expr: max by (cell_id, finding) (cellgauge_pack_findings{finding!="abrupt_change"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "Cells with {{ $labels.finding }} in pack {{ $labels.cell_id }}: {{ $value }}."
      - alert: PackFindingsNotListed
        expr: >
          sum by (finding) (cellgauge_fleet_pack_findings)
          - (count by (finding) (cellgauge_pack_findings > 0) or 0 * sum by (finding) (cellgauge_fleet_pack_findings)) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Packs with {{ $labels.finding }} that are beyond --metrics-cells: {{ $value }}."

  - name: pipeline
    rules:
      - alert: WorkersLagging
        expr: sum by (agent) (cellgauge_lag_messages) > 10000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.agent }} agent is {{ $value | humanize }} messages behind; add workers."
      # `increase` misses what a worker counted before its first scrape, so a series that is new, or whose worker is,
      # counts from zero. A worker finds a loss as it starts.
      - alert: MessagesRejected
        expr: >
          sum by (reason) (
            increase(cellgauge_rejected_messages_total[10m]) > 0
            or (max_over_time(cellgauge_rejected_messages_total[10m]) unless cellgauge_rejected_messages_total offset 10m)
            or (cellgauge_rejected_messages_total and on (job, instance) time() - process_start_time_seconds < 600)
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages are rejected as {{ $labels.reason }}; the rejected topic holds them."
      - alert: InputLost
        expr: >
          sum by (agent) (
            increase(cellgauge_lost_messages_total[1h]) > 0
            or (max_over_time(cellgauge_lost_messages_total[1h]) unless cellgauge_lost_messages_total offset 1h)
            or (cellgauge_lost_messages_total and on (job, instance) time() - process_start_time_seconds < 3600)
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: "Retention deleted messages before the {{ $labels.agent }} agent read them."
      - alert: StateLost
        expr: >
          sum by (agent) (
            increase(cellgauge_state_losses_total[1h]) > 0
            or (max_over_time(cellgauge_state_losses_total[1h]) unless cellgauge_state_losses_total offset 1h)
            or (cellgauge_state_losses_total and on (job, instance) time() - process_start_time_seconds < 3600)
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: "Saved state of the {{ $labels.agent }} agent was deleted; the workers' logs say what became of it."
      - alert: TopicsAtFault
        expr: max(cellgauge_setup_problems) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The topics or rights are not as the workers need them; run cellgauge check.
      # A battery that moves back once, after a producer was changed and changed again, is no trouble.
      - alert: CellsSplit
        expr: sum(increase(cellgauge_split_cells_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Batteries keep getting samples in several partitions; give all producers the same partitioner.
      - alert: WorkerDown
        expr: up{job="cellgauge"} == 0 or cellgauge_ready == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "Worker {{ $labels.instance }} is down, stalled or cut off from Kafka."
      # A stopped container leaves DNS, and so has no `up` series that could be 0.
      - alert: NoWorker
        expr: absent(cellgauge_ready == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No worker is processing samples.
