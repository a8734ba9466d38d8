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
      # For a cluster, list every daemon, and not a load balancer in front of them. Keep them in one
      # job: the rules know a cluster by its job and its name.
      # - targets: ["audit-1.example.com:9478", "audit-2.example.com:9478", "audit-3.example.com:9478"]

# To be notified, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]
