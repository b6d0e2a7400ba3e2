# Run with: promtool test rules deploy/prometheus-rules.test.yml
rule_files: [prometheus-rules.yml]

tests:
  - name: a refused reload alerts once it has lasted
    interval: 1m
    input_series:
      - { series: 'faultgate_open_notices{notice="config_not_loaded"}', values: 0 1x9 }
      - { series: 'faultgate_open_notices{notice="store_full"}', values: 0x10 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing", alertname="FaultgateConfigNotLoaded"})
        eval_time: 7m
        exp_samples:
          - { labels: '{}', value: 1 }

  - name: a rejecting sink alerts at once, and one bad event or a short outage does not
    interval: 1m
    input_series:
      - { series: 'faultgate_sink_up{sink="rejecting"}', values: 1 1 0 0 }
      - { series: 'faultgate_deliveries_total{sink="rejecting", outcome="dead"}', values: 0 0 3 3 }
      - { series: 'faultgate_sink_up{sink="one-bad-event"}', values: 1 1 1 1 }
      - { series: 'faultgate_deliveries_total{sink="one-bad-event", outcome="dead"}', values: 0 0 1 1 }
      - { series: 'faultgate_sink_up{sink="down"}', values: 1 1 0 0 }
      - { series: 'faultgate_deliveries_total{sink="down", outcome="dead"}', values: 5 5 5 5 }
    promql_expr_test:
      - expr: count by (alertname, sink) (ALERTS{alertstate="firing", alertname=~"FaultgateSink.*"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="FaultgateSinkRejecting", sink="rejecting"}', value: 1 }

  - name: dropped records give one alert for the whole cluster
    interval: 1m
    input_series:
      - { series: 'faultgate_deliveries_total{instance="a", sink="logs", outcome="dropped"}', values: 0 0 2 2 }
      - { series: 'faultgate_deliveries_total{instance="b", sink="logs", outcome="dropped"}', values: 0 0 2 2 }
      - { series: 'faultgate_deliveries_total{instance="a", sink="old", outcome="dropped"}', values: 7 7 7 7 }
    promql_expr_test:
      - expr: count by (sink) (ALERTS{alertstate="firing", alertname="FaultgateRecordsDropped"})
        eval_time: 3m
        exp_samples:
          - { labels: '{sink="logs"}', value: 1 }

  - name: a spool alerts for its own node, and a node without one does not
    interval: 1m
    input_series:
      - { series: 'faultgate_spool_age_seconds{instance="a"}', values: 0 30 90 }
      - { series: 'faultgate_spool_size_bytes{instance="a"}', values: 0 400 800 }
      - { series: 'faultgate_spool_max_size_bytes{instance="a"}', values: 1000 1000 1000 }
      - { series: 'faultgate_spool_age_seconds{instance="b"}', values: 0 0 0 }
      - { series: 'faultgate_spool_size_bytes{instance="b"}', values: 0 0 0 }
      - { series: 'faultgate_spool_max_size_bytes{instance="b"}', values: 0 0 0 }
    promql_expr_test:
      - expr: ALERTS{alertname=~"FaultgateSpool.*"}
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing", alertname=~"FaultgateSpool.*"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="FaultgateSpoolInUse", instance="a"}', value: 1 }
          - { labels: '{alertname="FaultgateSpoolFilling", instance="a"}', value: 1 }

  - name: owed bytes alert only near a limit that is set
    interval: 1m
    input_series:
      - { series: faultgate_store_owed_bytes, values: 900 100 800 }
      - { series: faultgate_store_max_size_bytes, values: 0 1000 1000 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="FaultgateStoreFillingUp"}[5m])
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="FaultgateStoreFillingUp", alertstate="firing", severity="critical"}', value: 1 }
