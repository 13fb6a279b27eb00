# One missed scrape would start an alert's `for` again, so the rules read each gauge with last_over_time.
groups:
  - name: homelab-deploy
    rules:
      - alert: DeployFailed
        expr: last_over_time(homelab_deploy_last_deploy_failed[5m]) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The last deploy to {{ $labels.instance }} failed"
      - alert: DeployRollbackFailed
        expr: increase(homelab_deploy_rollbacks_total{result="failed"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} could not roll back"
      # A target that has been a listener. The alert keeps itself going, until the target is up or no longer scraped.
      - alert: DeployListenerDown
        expr: >-
          up == 0 and on (job, instance)
          (last_over_time(homelab_deploy_info[1d]) or last_over_time(ALERTS{alertname="DeployListenerDown"}[1d]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The listener on {{ $labels.instance }} is down, and misses deploys"
      - alert: DeployListenerDisconnected
        expr: last_over_time(homelab_deploy_nats_connected[5m]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach NATS, and misses deploys"
      - alert: DeployBuilderDisconnected
        expr: last_over_time(homelab_deploy_builder_nats_connected[5m]) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The builder on {{ $labels.instance }} cannot reach NATS, so its hosts cannot deploy"
      # A builder that is down has no metrics. One that has been retired is forgotten after a day.
      - alert: DeployBuilderDown
        expr: max by (instance) (max_over_time(homelab_deploy_builder_info[1d])) unless on (instance) homelab_deploy_builder_info
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The builder on {{ $labels.instance }} is down, so its hosts cannot deploy"
      - alert: DeployBuilderBacklog
        expr: last_over_time(homelab_deploy_builder_builds_queued[5m]) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Hosts have been queueing for the builder on {{ $labels.instance }} for an hour"
      - alert: DeployStuck
        expr: last_over_time(homelab_deploy_job_running[5m]) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been busy with a job for an hour"
      - alert: DeployRebootPending
        expr: last_over_time(homelab_deploy_reboot_required[1d]) == 1
        for: 3d
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has needed a reboot for three days"
