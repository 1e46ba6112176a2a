# Alert rules for Prometheus. Give the scrape jobs names that start with "kindred".
groups:
  - name: kindred
    rules:
      - alert: KindredDaemonDown
        expr: up{job=~"kindred.*"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} on {{ $labels.instance }} does not answer."
          description: "If it is a cache or a store, the VMs behind it are paused or waiting. Check its unit with systemctl."
      - alert: KindredHostSilent
        expr: kindred_manager_host_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The manager does not hear the node of {{ $labels.host }}."
          description: "Its VMs run on, and no plan touches them. Run kindred doctor."
      - alert: KindredVmRunsTwice
        expr: kindred_manager_vms_running_twice > 0
        labels: { severity: critical }
        annotations:
          summary: "A VM runs on two hosts, with no migration between them."
          description: "Both may be writing to its disks. kindred status names the VM and the hosts."
      - alert: KindredStateFileDamaged
        expr: kindred_manager_state_file_damaged == 1
        labels: { severity: critical }
        annotations:
          summary: "The manager's database is damaged or gone."
          description: "VMs run on. Run kindred doctor, and restore a backup."
      - alert: KindredStateRowsDamaged
        expr: kindred_manager_state_damaged_rows > 0
        labels: { severity: warning }
        annotations:
          summary: "The manager has set damaged rows of its database aside."
          description: "kindred doctor says what each has cost. Check the manager's disk."
      - alert: KindredEpochsStalled
        expr: time() - kindred_manager_last_epoch_timestamp_seconds > 10 * kindred_manager_epoch_duration_seconds unless kindred_manager_plan_running == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "No epoch has been planned for ten times its length."
          description: "Run kindred doctor, and read the manager's log."
      - alert: KindredPlanWaiting
        expr: kindred_manager_plan_waiting == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "A plan waits for approval."
          description: "Read it in the dashboard, or with kindred plan."
      - alert: KindredPlanFailed
        expr: kindred_manager_last_plan_failed == 1 and time() - kindred_manager_last_plan_timestamp_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: "A step of the last plan failed or was skipped."
          description: "kindred history says which, and where the VM is."
      - alert: KindredWebhookFailing
        expr: kindred_manager_webhook_failing == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The last call of the webhook failed."
          description: "The manager's log has the cause."
      - alert: KindredLibvirtUnreachable
        expr: kindred_node_libvirt_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The node on {{ $labels.instance }} cannot reach its libvirt."
          description: "Check libvirtd there."
      - alert: KindredSamplesNotDelivered
        expr: increase(kindred_node_failed_deliveries_total[10m]) > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "The node on {{ $labels.instance }} cannot reach other nodes."
          description: "Open the nodes' port, 7421, between the hosts."
      - alert: KindredCacheProblem
        expr: kindred_cache_problems > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The cache on {{ $labels.instance }} cannot reach a store or use an image."
          description: "VMs may be waiting for their disks. kindred-cache status says which."
      - alert: KindredStoreFailing
        expr: increase(kindred_store_failed_calls_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The store on {{ $labels.instance }} has I/O errors, or is full."
          description: "VMs that meet them pause. Check its disk and its log."
      - alert: KindredStoreNearlyFull
        expr: kindred_store_free_bytes / kindred_store_capacity_bytes < 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The store on {{ $labels.instance }} has under 5% free."
          description: "Make room. kindred clean lists the images that moves have left."
