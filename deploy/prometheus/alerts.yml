groups:
  - name: bmsd
    rules:
      - alert: BmsdDown
        expr: up{job="bmsd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          description: "bmsd on {{ $labels.vehicle }} does not answer."

      - alert: BmsdRestarting
        # Not the start time: that moves whenever the gateway sets its clock.
        expr: resets(bmsd_tick_lateness_seconds_count[30m]) >= 3
        for: 1m
        labels: {severity: warning}
        annotations:
          description: "bmsd on {{ $labels.vehicle }} restarted {{ $value }} times in 30 minutes; see its journal."

      - alert: BmsdNoInput
        expr: bmsd_status{status=~"stale|waiting"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.pack }} on {{ $labels.vehicle }} is {{ $labels.status }}: it has no SOC."

      - alert: BmsdDegraded
        expr: bmsd_status{status="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          description: "The model does not fit {{ $labels.pack }} on {{ $labels.vehicle }}; /api/v1/packs says why."

      - alert: BmsdFault
        expr: bmsd_fault == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.pack }} on {{ $labels.vehicle }} has the fault {{ $labels.fault }}."

      - alert: BmsdSocLow
        expr: bmsd_soc_ratio < 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.pack }} on {{ $labels.vehicle }} is at {{ $value | humanizePercentage }} SOC."

      - alert: BmsdSohLow
        expr: bmsd_soh_ratio < 0.8
        for: 1h
        labels: {severity: info}
        annotations:
          description: "{{ $labels.pack }} on {{ $labels.vehicle }} has {{ $value | humanizePercentage }} of its capacity."

      - alert: BmsdBusOff
        expr: increase(bmsd_can_errors_total{kind="bus_off"}[10m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          description: "{{ $labels.channel }} on {{ $labels.vehicle }} went bus-off; check wiring, termination and bit rate."

      - alert: BmsdFramesDropped
        expr: rate(bmsd_can_dropped_frames_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          description: "bmsd on {{ $labels.vehicle }} keeps losing frames of {{ $labels.channel }}; raise net.core.rmem_max."

      - alert: BmsdTicksLate
        expr: histogram_quantile(0.99, rate(bmsd_tick_lateness_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          description: "bmsd on {{ $labels.vehicle }} ticks late; the gateway is overloaded."
