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
