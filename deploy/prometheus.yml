# Add these to your own prometheus.yml.

rule_files:
  - fieldbit-rules.yml

scrape_configs:
  - job_name: fieldbit
    authorization:
      credentials_file: fieldbit-token # a copy of secrets/token
    static_configs:
      - targets: ["127.0.0.1:8000"]
