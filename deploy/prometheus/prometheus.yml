# A Prometheus server that scrapes gateways directly. For vehicles that come and go, see agent.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bmsd
    # With [http] token set:
    # authorization:
    #   credentials_file: /etc/prometheus/bmsd-token
    static_configs:
      - targets: ["127.0.0.1:9810"]
        labels:
          vehicle: local # the dashboards choose by this label
