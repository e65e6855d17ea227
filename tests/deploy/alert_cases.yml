# Run by `promtool test rules`. Each alert has a case where it fires and one where it must not.
rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - name: low charge fires after two minutes, and goes on when the cell moves to another worker
    interval: 1m
    input_series:
      - {series: 'cellgauge_cell_soc{cell_id="low", instance="a"}', values: 0.5 0.05 0.05 0.05 stale}
      - {series: 'cellgauge_cell_soc{cell_id="low", instance="b"}', values: _ _ _ _ 0.05 0.05}
      - {series: 'cellgauge_cell_soc{cell_id="fine", instance="a"}', values: 0.11x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: CellLowCharge}
      - eval_time: 4m
        alertname: CellLowCharge
        exp_alerts:
          - exp_labels: {cell_id: low, severity: warning}
            exp_annotations: {summary: Cell low is at 5% charge.}

  - name: findings fire at once for the packs that have series, and are counted for the rest
    interval: 1m
    input_series:
      - {series: 'cellgauge_pack_findings{cell_id="bus", finding="abrupt_change"}', values: 0 1 1 1 1}
      - {series: 'cellgauge_pack_findings{cell_id="bus", finding="low_charge"}', values: 0 2 2 2 2}
      - {series: 'cellgauge_pack_findings{cell_id="van", finding="low_charge"}', values: 0x4}
      - {series: 'cellgauge_fleet_pack_findings{finding="abrupt_change"}', values: 0 1 1 1 1}
      - {series: 'cellgauge_fleet_pack_findings{finding="low_charge"}', values: 0 1 1 1 1}
      - {series: 'cellgauge_fleet_pack_findings{finding="high_charge"}', values: 0 3 3 3 3}
    alert_rule_test:
      - {eval_time: 0m, alertname: PackAbruptChange}
      - {eval_time: 0m, alertname: PackFinding}
      - {eval_time: 2m, alertname: PackFindingsNotListed}
      - eval_time: 1m
        alertname: PackAbruptChange
        exp_alerts:
          - exp_labels: {cell_id: bus, severity: critical}
            exp_annotations: {summary: A cell's voltage has left the others' abruptly in pack bus.}
      - eval_time: 1m
        alertname: PackFinding
        exp_alerts:
          - exp_labels: {cell_id: bus, finding: low_charge, severity: warning}
            exp_annotations: {summary: "Cells with low_charge in pack bus: 2."}
      - eval_time: 4m
        alertname: PackFindingsNotListed
        exp_alerts:
          - exp_labels: {finding: high_charge, severity: warning}
            exp_annotations: {summary: "Packs with high_charge that are beyond --metrics-cells: 3."}

  - name: end of life
    interval: 1m
    input_series:
      - {series: 'cellgauge_cell_soh{cell_id="worn"}', values: 0.74x12}
      - {series: 'cellgauge_cell_soh{cell_id="fine"}', values: 0.76x12}
    alert_rule_test:
      - eval_time: 11m
        alertname: CellNearEndOfLife
        exp_alerts:
          - exp_labels: {cell_id: worn, severity: warning}
            exp_annotations: {summary: Cell worn has 74% of its rated capacity left.}

  - name: a fault that comes and goes fires, and a single one does not
    interval: 1m
    input_series:
      - {series: 'cellgauge_cell_sensor_fault{cell_id="loose"}', values: 0x5 1 0 1 0 1 0 1}
      - {series: 'cellgauge_cell_sensor_fault{cell_id="once"}', values: 0x7 1 0x4}
    alert_rule_test:
      - eval_time: 11m
        alertname: CellSensorFault
        exp_alerts:
          - exp_labels: {cell_id: loose, severity: warning}
            exp_annotations: {summary: Cell loose has a sensor fault; its flags on the SoC topic say which.}

  - name: silent cells are added up over workers
    interval: 1m
    input_series:
      - {series: 'cellgauge_fleet_silent_cells{instance="a"}', values: 0x4 2x4}
      - {series: 'cellgauge_fleet_silent_cells{instance="b"}', values: 0x4 1x4}
    alert_rule_test:
      - {eval_time: 4m, alertname: CellsSilent}
      - eval_time: 8m
        alertname: CellsSilent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Cells that have sent nothing for 10 minutes: 3."}

  - name: lasting lag fires, and a burst does not
    interval: 1m
    input_series:
      - {series: 'cellgauge_lag_messages{agent="soc", partition="0"}', values: 6000x7}
      - {series: 'cellgauge_lag_messages{agent="soc", partition="1"}', values: 6000x7}
      - {series: 'cellgauge_lag_messages{agent="window", partition="0"}', values: 0x3 90000x3}
    alert_rule_test:
      - eval_time: 6m
        alertname: WorkersLagging
        exp_alerts:
          - exp_labels: {agent: soc, severity: warning}
            exp_annotations: {summary: The soc agent is 12k messages behind; add workers.}

  - name: one rejected or lost message is enough, and the alert clears by itself
    interval: 1m
    input_series:
      - {series: 'cellgauge_rejected_messages_total{reason="broken_json"}', values: 0 0 1x70}
      - {series: 'cellgauge_rejected_messages_total{reason="tombstone"}', values: 0x72}
      - {series: 'cellgauge_lost_messages_total{agent="soc"}', values: 0 0 1x70}
    alert_rule_test:
      - eval_time: 3m
        alertname: MessagesRejected
        exp_alerts:
          - exp_labels: {reason: broken_json, severity: warning}
            exp_annotations: {summary: Messages are rejected as broken_json; the rejected topic holds them.}
      - eval_time: 3m
        alertname: InputLost
        exp_alerts:
          - exp_labels: {agent: soc, severity: critical}
            exp_annotations: {summary: Retention deleted messages before the soc agent read them.}
      - {eval_time: 15m, alertname: MessagesRejected}
      - {eval_time: 70m, alertname: InputLost}

  - name: a loss that was counted before the first scrape fires, also in a worker that has started again
    interval: 1m
    input_series:
      - {series: 'cellgauge_lost_messages_total{agent="soc", instance="a"}', values: 7x130}
      - {series: 'cellgauge_lost_messages_total{agent="window", instance="a"}', values: 0x130}
      - {series: 'cellgauge_state_losses_total{agent="soc", instance="a"}', values: 1x130}
      - {series: 'process_start_time_seconds{instance="a"}', values: 0x100 6000x30}
    alert_rule_test:
      - eval_time: 1m
        alertname: InputLost
        exp_alerts: &lost
          - exp_labels: {agent: soc, severity: critical}
            exp_annotations: {summary: Retention deleted messages before the soc agent read them.}
      - {eval_time: 70m, alertname: InputLost}
      - {eval_time: 110m, alertname: InputLost, exp_alerts: *lost}
      - eval_time: 1m
        alertname: StateLost
        exp_alerts:
          - exp_labels: {agent: soc, severity: critical}
            exp_annotations: {summary: Saved state of the soc agent was deleted; the workers' logs say what became of it.}

  - name: faults in the topics fire, and so do batteries that keep moving, but not one that moved back once
    interval: 1m
    input_series:
      - {series: 'cellgauge_setup_problems{instance="a"}', values: 0 0 1 1 1}
      - {series: 'cellgauge_split_cells_total{instance="a"}', values: 0 1x29 2+5x30}
    alert_rule_test:
      - eval_time: 4m
        alertname: TopicsAtFault
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The topics or rights are not as the workers need them; run cellgauge check.}
      - {eval_time: 17m, alertname: CellsSplit}
      - eval_time: 50m
        alertname: CellsSplit
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Batteries keep getting samples in several partitions; give all producers the same partitioner.

  - name: a worker that is unreachable or stalled is down, and one that rebalances is not
    interval: 1m
    input_series:
      - {series: 'up{job="cellgauge", instance="gone"}', values: 0x5}
      - {series: 'up{job="cellgauge", instance="stuck"}', values: 1x5}
      - {series: 'cellgauge_ready{job="cellgauge", instance="stuck"}', values: 0x5}
      - {series: 'cellgauge_ready{job="cellgauge", instance="fine"}', values: 1 1 1 0 1 1}
    alert_rule_test:
      - {eval_time: 4m, alertname: NoWorker}
      - eval_time: 4m
        alertname: WorkerDown
        exp_alerts:
          - exp_labels: {job: cellgauge, instance: gone, severity: critical}
            exp_annotations: {summary: "Worker gone is down, stalled or cut off from Kafka."}
          - exp_labels: {job: cellgauge, instance: stuck, severity: critical}
            exp_annotations: {summary: "Worker stuck is down, stalled or cut off from Kafka."}

  - name: the last worker leaves DNS
    interval: 1m
    input_series:
      - {series: 'cellgauge_ready{job="cellgauge", instance="a"}', values: 1 1 stale}
    alert_rule_test:
      - eval_time: 6m
        alertname: NoWorker
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No worker is processing samples.}
