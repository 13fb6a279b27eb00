groups:
  - name: homelab-deploy
    rules:
      - alert: DeployFailed
        expr: homelab_deploy_last_deploy_failed == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The last deploy to {{ $labels.instance }} failed"
      - alert: DeployRollbackFailed
        expr: increase(homelab_deploy_rollbacks_total{result="failed"}[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} could not roll back"
      - alert: DeployListenerDisconnected
        expr: homelab_deploy_nats_connected == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach NATS, and misses deploys"
      - alert: DeployBuilderDisconnected
        expr: homelab_deploy_builder_nats_connected == 0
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
        expr: homelab_deploy_builder_builds_queued > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Hosts have been queueing for the builder on {{ $labels.instance }} for an hour"
      - alert: DeployStuck
        expr: homelab_deploy_job_running == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been busy with a job for an hour"
      - alert: DeployRebootPending
        expr: homelab_deploy_reboot_required == 1
        for: 3d
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has needed a reboot for three days"
