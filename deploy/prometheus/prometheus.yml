global:
  scrape_interval: 15s
  scrape_timeout: 14s
  evaluation_interval: 15s

rule_files: [rules.yml]

# To be told of alerts, add your Alertmanager under `alerting:`.

scrape_configs:
  # There may be several of these two. Docker's DNS lists those that run.
  - job_name: ingest
    dns_sd_configs: [{names: [ingests], type: A, port: 9100}]
  - job_name: worker
    dns_sd_configs: [{names: [worker], type: A, port: 9100}]
  - job_name: dispatcher
    static_configs: [{targets: ["dispatcher:9100"]}]
  - job_name: web
    static_configs: [{targets: ["web:9100"]}]
  - job_name: alerts
    static_configs: [{targets: ["alerts:9100"]}]
  - job_name: monitor
    static_configs: [{targets: ["monitor:9100"]}]
