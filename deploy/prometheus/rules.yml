# The daemon pushes the grid's alarms to Alertmanager itself. These rules watch the daemon.
# "critical" means that the control room cannot rely on it.

groups:
  - name: gridwatch-blind
    rules:
      - alert: GridwatchDown
        expr: up{job="gridwatch"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer. Its grids are not being watched."

      # A target that service discovery has dropped has no "up" series that could be 0.
      - alert: GridwatchAbsent
        expr: absent(up{job="gridwatch"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus knows of no gridwatch daemon."

      # One shard among several is gone, or a grid fell out of the configuration.
      - alert: GridwatchGridUnwatched
        expr: |
          group by (grid) (last_over_time(gridwatch_last_assessment_timestamp_seconds[7d]))
            unless group by (grid) (gridwatch_last_assessment_timestamp_seconds)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No daemon reports on {{ $labels.grid }} any more."

      - alert: GridwatchAssessmentStale
        expr: time() > max by (grid) (gridwatch_assessment_valid_until_timestamp_seconds)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }} has no current assessment."

      - alert: GridwatchBrokerDisconnected
        expr: gridwatch_mqtt_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the broker. It gets no data and publishes no alerts."

      - alert: GridwatchPushFailing
        expr: |
          increase(gridwatch_alertmanager_pushes_total{result="failure"}[5m]) > 0
            unless ignoring (result) increase(gridwatch_alertmanager_pushes_total{result="success"}[5m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot push alarms to {{ $labels.alertmanager }}."

  - name: gridwatch-degraded
    rules:
      - alert: GridwatchVerdictUnknown
        # An outage that has no answer has an alarm of its own.
        expr: |
          min by (grid) (gridwatch_verdict{verdict="unknown"}) == 1
            unless max by (grid) (gridwatch_base_verdict{verdict="unknown"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }} cannot be shown safe or unsafe."

      - alert: GridwatchAlarmUnanswered
        expr: |
          max by (grid) (gridwatch_alerts{severity="critical"}) > 0
            and max by (grid) (gridwatch_alerts_unacknowledged) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }} has a critical alarm, and alarms that nobody has acknowledged."

      - alert: GridwatchCyclesLate
        expr: |
          sum by (grid) (rate(gridwatch_cycles_total{result!="on_time"}[30m]))
            / sum by (grid) (rate(gridwatch_cycles_total[30m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than a quarter of the cycles of {{ $labels.grid }} are late, skipped or failed."

      - alert: GridwatchInputsRejected
        expr: sum by (grid, reason) (increase(gridwatch_rejections_total[15m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Inputs of {{ $labels.grid }} keep being rejected as {{ $labels.reason }}."

      - alert: GridwatchStudyOverdue
        expr: time() - min by (grid, study) (gridwatch_study_pending_timestamp_seconds) > 2 * 3600
        labels: {severity: warning}
        annotations:
          summary: "The study {{ $labels.study }} of {{ $labels.grid }} is more than two hours late."

      - alert: GridwatchRestarting
        expr: changes(process_start_time_seconds{job="gridwatch"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      - alert: GridwatchStoreUnwritable
        expr: gridwatch_store_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its store. A restart would lose what it holds."

      - alert: GridwatchStoreDamaged
        expr: gridwatch_store_set_aside_total > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found its store damaged, and began a new one."

      - alert: GridwatchReloadRefused
        expr: gridwatch_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and would not start with it."

  # Nothing above fires if Prometheus or Alertmanager is dead. Route this to a service that expects it.
  - name: gridwatch-heartbeat
    rules:
      - alert: GridwatchHeartbeat
        expr: vector(1)
        labels: {severity: none}
        annotations:
          summary: "Prometheus and Alertmanager are alive."
