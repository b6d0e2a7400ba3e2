# Alerts on faultgate itself. Route them by a path that does not pass through faultgate.
# Every node of a cluster reports the same store, so those series are taken with `max`.
groups:
  - name: faultgate
    rules:
      - alert: FaultgateDown
        expr: up{job="faultgate"} == 0 or absent(up{job="faultgate"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: faultgate cannot be scraped. If it is down, Sentry's and BugSnag's webhooks are being lost.

      - alert: FaultgateStoreFailing
        expr: faultgate_store_up == 0 or sum by (job, instance) (increase(faultgate_requests_total{outcome="store_error"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its store. Check its disk or its database."

      - alert: FaultgateConfigNotLoaded
        expr: max(faultgate_open_notices{notice="config_not_loaded"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A reload was refused, and a restart would fail. To see why, run: faultgate reload"

      - alert: FaultgateSpoolInUse
        expr: faultgate_spool_age_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: "Deliveries are waiting in the spool of {{ $labels.instance }}, and reach no sink. Check the database."

      - alert: FaultgateSpoolFilling
        expr: faultgate_spool_size_bytes / (faultgate_spool_max_size_bytes > 0) > 0.7
        labels: { severity: critical }
        annotations:
          summary: "The spool of {{ $labels.instance }} is over 70% full. When it is full, deliveries get 500. Raise store.spool_max_size."

      - alert: FaultgateAnswersSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(faultgate_answer_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is close to the one second that Sentry waits."

      - alert: FaultgateSourceSilent
        # Fit the day to your quietest source. One that has never had a delivery is left out.
        expr: time() - max by (source) (faultgate_source_last_delivery_timestamp_seconds > 0) > 86400
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} has sent nothing for a day. The vendor may have switched its webhook off."

      - alert: FaultgateSourceRefused
        expr: >
          sum by (source) (increase(faultgate_requests_total{outcome=~"unauthorized|forbidden|too_large"}[15m])) > 0
          unless sum by (source) (increase(faultgate_requests_total{outcome="accepted"}[15m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Every request to {{ $labels.source }} is being refused. See the console's rejections."

      - alert: FaultgateUnparsedDeliveries
        expr: sum by (source) (increase(faultgate_requests_total{outcome="unparsed"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.source }} gets bodies that cannot be read. Run: faultgate events list --kind unparsed"

      - alert: FaultgateSinkDown
        expr: max by (sink) (faultgate_sink_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.sink }} is down, misconfigured or rejecting its events. Run: faultgate status"

      - alert: FaultgateSinkRejecting
        # This does not wait, since these events are not tried again by themselves.
        expr: >
          max by (sink) (faultgate_sink_up) == 0
          and max by (sink) (increase(faultgate_deliveries_total{outcome="dead"}[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.sink }} delivers nothing, and its events become dead letters. Check its set-up, then run: faultgate dead retry --all"

      - alert: FaultgateRecordsDropped
        expr: max by (sink) (increase(faultgate_deliveries_total{outcome="dropped"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The service behind {{ $labels.sink }} has dropped records, which are not sent again. Run: faultgate status"

      - alert: FaultgateSinkBehind
        expr: max by (sink) (faultgate_sink_backlog_age_seconds) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An event has waited more than 15 minutes for {{ $labels.sink }}."

      - alert: FaultgateDeadLetters
        expr: max by (sink) (faultgate_sink_dead_letters) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.sink }} has given up on events. Run: faultgate dead list"

      - alert: FaultgateStoreFillingUp
        # Without store.max_size the limit is reported as 0 or not at all, and this never fires.
        expr: max(faultgate_store_owed_bytes / (faultgate_store_max_size_bytes > 0)) > 0.7
        labels: { severity: critical }
        annotations:
          summary: Events that sinks are still owed fill over 70% of store.max_size. At 100%, deliveries get 500. Repair the sink that is behind.

      - alert: FaultgateStoreLarge
        # Fit the 10 GB to the disk.
        expr: max(faultgate_store_size_bytes) > 10e9
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The store is large. Set store.max_size, shorten the retention, or clear a backlog or dead letters that hold events.
