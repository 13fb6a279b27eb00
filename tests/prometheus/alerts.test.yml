rule_files: [../../nix/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_last_deploy_failed{instance="ns1"}', values: 0 1x30 0 }
    alert_rule_test:
      - { alertname: DeployFailed, eval_time: 10m, exp_alerts: [] }
      - alertname: DeployFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: ns1, severity: warning }
            exp_annotations: { summary: "The last deploy to ns1 failed" }
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_rollbacks_total{instance="ns1", result="failed"}', values: 0x5 1x100 }
    alert_rule_test:
      - { alertname: DeployRollbackFailed, eval_time: 90m, exp_alerts: [] }
      - alertname: DeployRollbackFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: ns1, severity: critical, result: failed }
            exp_annotations: { summary: "ns1 could not roll back" }
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_nats_connected{instance="ns1"}', values: 1 0x20 1 }
    alert_rule_test:
      - { alertname: DeployListenerDisconnected, eval_time: 5m, exp_alerts: [] }
      - alertname: DeployListenerDisconnected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { instance: ns1, severity: warning }
            exp_annotations: { summary: "ns1 cannot reach NATS, and misses deploys" }
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_job_running{instance="ns1"}', values: 1x90 }
    alert_rule_test:
      - { alertname: DeployStuck, eval_time: 30m, exp_alerts: [] }
      - alertname: DeployStuck
        eval_time: 70m
        exp_alerts:
          - exp_labels: { instance: ns1, severity: warning }
            exp_annotations: { summary: "ns1 has been busy with a job for an hour" }
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_reboot_required{instance="ns1"}', values: 1x4400 }
    alert_rule_test:
      - { alertname: DeployRebootPending, eval_time: 2d, exp_alerts: [] }
      - alertname: DeployRebootPending
        eval_time: 73h
        exp_alerts:
          - exp_labels: { instance: ns1, severity: info }
            exp_annotations: { summary: "ns1 has needed a reboot for three days" }
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_builder_nats_connected{instance="big"}', values: 1 0x20 1 }
      - { series: 'homelab_deploy_builder_builds_queued{instance="big"}', values: 2x50 0 1x70 }
    alert_rule_test:
      - { alertname: DeployBuilderDisconnected, eval_time: 5m, exp_alerts: [] }
      - alertname: DeployBuilderDisconnected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { instance: big, severity: warning }
            exp_annotations: { summary: "The builder on big cannot reach NATS, so its hosts cannot deploy" }
      - { alertname: DeployBuilderBacklog, eval_time: 70m, exp_alerts: [] }
      - alertname: DeployBuilderBacklog
        eval_time: 115m
        exp_alerts:
          - exp_labels: { instance: big, severity: warning }
            exp_annotations: { summary: "Hosts have been queueing for the builder on big for an hour" }
  # An upgrade after 10 minutes, and the end after 40.
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_builder_info{instance="big", version="1"}', values: 1x10 stale }
      - { series: 'homelab_deploy_builder_info{instance="big", version="2"}', values: _x11 1x29 stale }
    alert_rule_test:
      - { alertname: DeployBuilderDown, eval_time: 30m, exp_alerts: [] }
      - { alertname: DeployBuilderDown, eval_time: 45m, exp_alerts: [] }
      - alertname: DeployBuilderDown
        eval_time: 55m
        exp_alerts:
          - exp_labels: { instance: big, severity: warning }
            exp_annotations: { summary: "The builder on big is down, so its hosts cannot deploy" }
      - { alertname: DeployBuilderDown, eval_time: 25h, exp_alerts: [] }
  # ns1 dies, web1 restarts, old is taken out of the scrape configuration, and node never was a listener.
  - interval: 1m
    input_series:
      - { series: 'up{job="hosts", instance="ns1"}', values: 1x9 0x3000 1x10 }
      - { series: 'homelab_deploy_info{job="hosts", instance="ns1", commit="a"}', values: 1x9 stale }
      - { series: 'up{job="hosts", instance="web1"}', values: 1x14 0x5 1x3000 }
      - { series: 'homelab_deploy_info{job="hosts", instance="web1", commit="a"}', values: 1x14 stale _x5 1x3000 }
      - { series: 'up{job="hosts", instance="old"}', values: 1x9 stale }
      - { series: 'homelab_deploy_info{job="hosts", instance="old", commit="a"}', values: 1x9 stale }
      - { series: 'up{job="node", instance="ns1"}', values: 0x3000 }
    alert_rule_test:
      - { alertname: DeployListenerDown, eval_time: 15m, exp_alerts: [] }
      - alertname: DeployListenerDown
        eval_time: 21m
        exp_alerts: &down
          - exp_labels: { job: hosts, instance: ns1, severity: warning }
            exp_annotations: { summary: "The listener on ns1 is down, and misses deploys" }
      - { alertname: DeployListenerDown, eval_time: 48h, exp_alerts: *down }
      - { alertname: DeployListenerDown, eval_time: 3015m, exp_alerts: [] }
  # One missed scrape every two days, and then the reboot.
  - interval: 1m
    input_series:
      - { series: 'homelab_deploy_reboot_required{instance="ns1"}', values: 1x2879 stale 1x1600 0x5 }
      - { series: 'homelab_deploy_job_running{instance="ns1"}', values: 1x40 stale 1x40 }
    alert_rule_test:
      - alertname: DeployStuck
        eval_time: 70m
        exp_alerts:
          - exp_labels: { instance: ns1, severity: warning }
            exp_annotations: { summary: "ns1 has been busy with a job for an hour" }
      - alertname: DeployRebootPending
        eval_time: 73h
        exp_alerts:
          - exp_labels: { instance: ns1, severity: info }
            exp_annotations: { summary: "ns1 has needed a reboot for three days" }
      - { alertname: DeployRebootPending, eval_time: 4484m, exp_alerts: [] }
