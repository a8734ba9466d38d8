# A whole configuration for Prometheus. To add bus-auditd to one that you have, copy the entries
# under rule_files and scrape_configs.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # BusAuditDown looks for this name.
  - job_name: bus-auditd
    static_configs:
      - targets: ["127.0.0.1:9478"]

# To be notified, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]
