# Prometheus alerts for pubsubd. List this file under rule_files, and name the scrape job pubsubd.
groups:
  - name: pubsubd
    rules:
      - alert: PubsubdDown
        expr: up{job="pubsubd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Exit code 2 in its log means a wrong setting."

      - alert: PubsubdDisconnected
        expr: pubsubd_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no connection to the XMPP server. Its log has advice."

      - alert: PubsubdReconnecting
        expr: increase(pubsubd_connects_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its connection. Look for a stanza over the server's limit, or a second instance."

      - alert: PubsubdStoreNotWritable
        expr: pubsubd_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The store of {{ $labels.instance }} takes no writes. Its log names the cause."

      - alert: PubsubdDiskFilling
        expr: pubsubd_store_free_bytes < 256 * 1024 * 1024 or predict_linear(pubsubd_store_free_bytes[6h], 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is nearly full, or will be within a day."

      - alert: PubsubdStoreDamaged
        expr: pubsubd_damaged_records_total > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has met damaged data since it started. Run pubsubd check."

      - alert: PubsubdRequestsFailing
        expr: sum by (instance) (rate(pubsubd_requests_total{outcome="internal-server-error"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.instance }} fail through no fault of their senders."

      - alert: PubsubdStalling
        expr: increase(pubsubd_stalls_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps waiting for the {{ $labels.cause }}."

      - alert: PubsubdFallingBehind
        expr: pubsubd_request_backlog > 500 or pubsubd_output_backlog > 10 or pubsubd_stall_seconds > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests or notifications are piling up in {{ $labels.instance }}."

      - alert: PubsubdJobsWaiting
        expr: pubsubd_queue_oldest_job_age_seconds > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A job on {{ $labels.instance }} was published over an hour ago and still waits for a worker."

      - alert: PubsubdJobsParked
        expr: pubsubd_queue_jobs{state="parked"} > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} jobs on {{ $labels.instance }} are parked until an owner revives or cancels them."
