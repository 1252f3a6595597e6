# Replace the webhooks with your own receivers.

route:
  receiver: administrators
  group_by: [alertname]
  group_wait: 10s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    - matchers: ['alertname = "GridwatchHeartbeat"']
      receiver: heartbeat
      group_interval: 1m
      repeat_interval: 1m

    # The daemon's own alarms carry the label "alarm". Those that are only information page nobody.
    - matchers: ['alarm =~ ".+"', 'severity = "info"']
      receiver: nobody
    - matchers: ['alarm =~ ".+"']
      receiver: control-room
      # One notification for each feeder and cause. A group that has been told of waits out group_interval,
      # so one that turns critical, or outgrows its acknowledgement, must begin a group of its own.
      group_by: [grid, group, severity, renewal]
      routes:
        - matchers: ['severity = "critical"']
          group_interval: 30s

    # When the daemon cannot be relied on, both must know.
    - matchers: ['severity = "critical"']
      receiver: control-room
      continue: true
    - receiver: administrators

receivers:
  - name: control-room
    webhook_configs:
      - url: http://127.0.0.1:5001/control-room
        # An alarm also "resolves" when it is shelved, changes severity, or loses its daemon.
        send_resolved: false
  - name: administrators
    webhook_configs:
      - url: http://127.0.0.1:5001/administrators
  - name: heartbeat  # give it the webhook of a service that raises the alarm when the calls stop
  - name: nobody
