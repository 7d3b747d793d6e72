groups:
  - name: fieldbit
    rules:
      - alert: FieldbitDown
        expr: up{job="fieldbit"} == 0
        for: 5m
        annotations:
          summary: The service does not answer, or refuses the token. Boards queue their bits.
      - alert: FieldbitProblem
        expr: max by (kind) (fieldbit_problem) == 1
        for: 5m
        annotations:
          summary: The service has a problem with its {{ $labels.kind }}. See /v1/status.
      - alert: FieldbitFailsRequests
        expr: sum(increase(fieldbit_request_seconds_count{status=~"5.."}[15m])) > 10
        annotations:
          summary: Requests fail. See the log.
      - alert: FieldbitRefusesDecisions
        expr: sum by (outcome) (increase(fieldbit_decisions_total{outcome!~"stored|duplicate"}[1h])) > 10
        annotations:
          summary: Decisions are refused as {{ $labels.outcome }}.
      - alert: FieldbitFleetSilent
        expr: max(fieldbit_sensors{state="silent"}) / max(fieldbit_sensors{state="total"}) > 0.2
        for: 1h
        annotations:
          summary: Over a fifth of the sensors are silent.
      - alert: FieldbitBoardsUnwell
        expr: max(fieldbit_sensors{state="unhealthy"}) > 0
        for: 6h
        annotations:
          summary: Boards need a visit. See the page.
      - alert: FieldbitRefitDue
        expr: max(fieldbit_refit_due) == 1
        for: 1h
        annotations:
          summary: The references say to fit again.
